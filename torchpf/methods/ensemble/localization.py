"""Local analyses: each point of the state is updated alone, from the observations near it.

An observation's precision is tapered with its distance from the point. This removes the spurious
long-range correlations of a small ensemble, at a cost that is linear in the size of the domain.

A parameter from `with_parameters` has no place. It takes part in every local analysis, and the
results are averaged, each weighted by the parameter's squared covariance with that analysis's
whitened and tapered observations. One analysis of all the observations would instead add up the
sampling errors of the whole domain, and collapse the parameter's spread.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.numerics.division import Division, RankDivision
from torchpf.numerics.linalg.ensemble_updates import Evidence, inflated
from torchpf.statespace.data.readings import Reading, compact_copy
from torchpf.statespace.observation.operators import Operator
from torchpf.statespace.space.half_widths import HalfWidth
from torchpf.statespace.space.neighbourhoods import Neighbourhoods, NeighbourSearch, Patches
from torchpf.support.errors import warn_caller
from torchpf.support.memory import device_kind

CHUNK = {"cpu": 2**17, "cuda": 2**26}  # numbers gathered for one batch of local analyses
UNREACHED = "values out of range"


class Localizer:
    """Finds the observations near each point. Tables are kept while the sensors stay in place.

    Attributes:
        variables: how they are divided among ranks. The tables are of this rank's points alone.
    """

    def __init__(self, context: Context, half_width: HalfWidth, members: int) -> None:
        grid, observation = context.model.dynamics.locations, context.model.observation
        assert grid is not None
        numbers = CHUNK[device_kind(context.like.device)]
        rows = numbers // (math.prod(context.batch) * members)
        self._grid, self._observation, self._warned = grid, observation, context.warned
        self._search = NeighbourSearch(grid, half_width, rows)
        self._ranks, self.variables = context.population, Division()
        if not self._ranks.whole:
            slabs = self._search.slabs(self._ranks.size)
            parameters = context.model.dynamics.state_dim - len(slabs)
            owners = torch.nn.functional.pad(slabs, (0, parameters))
            self.variables = RankDivision(self._ranks, owners, members, common=parameters)
            own = grid.with_points(grid.points[slabs == self._ranks.rank]).to(slabs.device)
            self._search = NeighbourSearch(own, half_width, rows)
        self._tables: Neighbourhoods | None = None
        self._sensors: Tensor | None = None  # the moving ones that the tables are for

    @property
    def _operator(self) -> Operator:
        operator = self._observation.sensors()
        assert operator is not None
        return operator

    def neighbourhoods(self, reading: Reading) -> Neighbourhoods:
        operator = self._operator
        if self._tables is not None and operator.is_fixed:
            return self._tables
        points = operator.points(self._grid, reading.step)
        if points is None or len(points) != reading.values.shape[-1]:
            raise ValueError(
                f"the operator gives no location for some values at step {reading.step}"
            )
        if operator.is_fixed:
            self._tables = self._found(points)
            return self._tables
        used = _present(reading)
        sensors = torch.cat([points.masked_fill(~used[:, None], 0), used[:, None]], -1)
        if self._tables is None or self._sensors is None or not sensors.equal(self._sensors):
            self._tables, self._sensors = self._found(points, used), sensors
        return self._tables

    def _found(self, points: Tensor, used: Tensor | None = None) -> Neighbourhoods:
        near, ranks = self._search(points, used), self._ranks
        if ranks.whole:
            return near
        # A value is out of range only if it is so for every rank.
        nearness = near.distances.new_ones(len(points))
        nearness = ranks.largest(nearness.index_copy_(0, near.unreached, -near.distances))
        unreached = (nearness <= 0).nonzero()[:, 0]
        return near._replace(unreached=unreached, distances=-nearness[unreached], ranks=ranks)

    def suits_one_graph(self, near: Neighbourhoods) -> bool:
        """Whether one short compiled graph would serve every reading."""
        return self._operator.is_fixed and len(near.patches) <= 2

    def flag_unreached(self, reading: Reading, near: Neighbourhoods, checksum: Tensor) -> Tensor:
        """`checksum`, or NaN if `warn_of_unreached` is due, so that one read tells of both."""
        if UNREACHED in self._warned or not len(near.unreached):
            return checksum
        return checksum.where(reading.values[..., near.unreached].isnan().all(), math.nan)

    def warn_of_unreached(self, name: str, reading: Reading, near: Neighbourhoods) -> None:
        """Warn once, for the method `name`, of values too far from every point to count."""
        present = _present(reading)
        if UNREACHED in self._warned or not (ignored := present[near.unreached]).any():
            return
        self._warned.add(UNREACHED)
        if self._ranks.rank:
            return
        components, distances = near.unreached[ignored], near.distances[ignored]
        widths = self._search.half_widths(len(present))[int(components[0])]
        shown = f"{widths[0]:g}" if (widths == widths[0]).all() else str(tuple(widths.tolist()))
        warn_caller(
            f"{name}: {len(components)} of the {int(present.sum())} values at step "
            f"{reading.step} are out of range of every point of the state, and have no effect or "
            f"almost none. The first is component {int(components[0])}, at a distance of "
            f"{float(distances[0]):.4g} from the nearest point, while its half_width is "
            f"{shown}. Check that the locations of the state and of "
            "the observations have the same units and order of axes, or raise half_width"
        )


def _present(reading: Reading) -> Tensor:
    """A mask `(k,)` of the values that any experiment has."""
    return ~reading.values.isnan().reshape(-1, reading.values.shape[-1]).all(0)


def strongest_tapers(near: Neighbourhoods, values: int) -> Tensor:
    """For so many values, the largest root of a taper that any point gives them."""
    strongest = torch.zeros(values, dtype=torch.float64, device=near.variables.device)
    for _, places, tapers in near.patches:
        strongest.scatter_reduce_(0, places.view(-1), tapers.view(-1), "amax")
    return strongest


def nearest_variables(near: Neighbourhoods, strongest: Tensor) -> Tensor:
    """For each value, the lowest variable that gives it the `strongest` taper, or else -1."""
    lowest = torch.full_like(strongest, near.located, dtype=torch.long)
    for variables, places, tapers in near.patches:
        candidates = variables[:, :1].where(
            (tapers == strongest[places]) & (tapers > 0), near.located
        )
        lowest.scatter_reduce_(0, places.view(-1), candidates.view(-1), "amin")
    return lowest.where(lowest < near.located, -1)


def averaged_move(
    parameters: Tensor, moves: list[Tensor], weights: list[Tensor], near: Neighbourhoods
) -> Tensor:
    """`parameters` `(*batch, q, M)`, plus the mean of the local problems' weighted `moves`."""
    move = near.ranks.total(torch.stack([torch.zeros_like(parameters), *moves]).sum(0))
    total = near.ranks.total(torch.stack([torch.zeros_like(parameters[..., :1]), *weights]).sum(0))
    return parameters + move / total.where(total > 0, 1)


def _rows(table: Tensor, indices: Tensor) -> Tensor:
    """`(*batch, k, M)` by `(G, K)` to `(*batch, G, K, M)`."""
    picked = table.index_select(-2, indices.view(-1))
    return picked.view(*table.shape[:-2], *indices.shape, table.shape[-1])


def tapered(spread: Tensor, innovation: Tensor, patches: Patches) -> tuple[Tensor, Tensor]:
    """Each problem's spread `(*batch, G, K, M)` and innovation `(*batch, G, 1, K)`."""
    indices, root = patches.observations, patches.root_taper
    picked = innovation.index_select(-1, indices.view(-1)).view(*spread.shape[:-2], *indices.shape)
    return _rows(spread, indices).mul_(root[..., None]), picked.mul_(root)[..., None, :]


def at_each_point(
    function: Callable[[Tensor, Tensor], Tensor],
    near: Neighbourhoods,
    spread: Tensor,
    innovation: Tensor,
    default: Tensor,
) -> Tensor:
    """`(*batch, d, 1)`: a number from each variable's local problem, or else its `default`."""
    spread, parts = spread.contiguous(), []
    for patches in near.patches:
        found = function(*tapered(spread, innovation, patches))
        parts.append(found.expand(*spread.shape[:-2], *patches.variables.shape, 1).flatten(-3, -2))
    return default.index_copy(-2, near.variables, torch.cat(parts, -2)) if parts else default


def update_locally(
    update: Callable[..., Tensor],
    near: Neighbourhoods,
    spread: Tensor,
    innovation: Tensor,
    anomalies: Tensor,
    *errors: Tensor,
    factors: Tensor | None = None,
) -> Tensor:
    """Apply one of `ensemble_updates` at every point. Points out of range keep their anomalies.

    Each local forecast is first inflated by its point's entry in `factors` `(*batch, d, 1)`.
    """
    # Many patches are written into one copy as they come, which halves the peak of memory.
    in_place = len(near.patches) > 2 and not torch.is_grad_enabled()
    spread, anomalies = (
        spread.contiguous(),
        compact_copy(anomalies) if in_place else anomalies.contiguous(),
    )
    parameters = anomalies[..., None, near.located :, :]  # (*batch, 1, q, M)
    count, parts, moves, totals = parameters.shape[-2], [], [], []
    for patches in near.patches:
        local, rows = tapered(spread, innovation, patches), _rows(anomalies, patches.variables)
        if count:
            rows = torch.cat([rows, parameters.expand(*rows.shape[:-2], -1, -1)], -2)
        factor = None if factors is None else _rows(factors, patches.variables)[..., :1, :]
        problem = inflated(*local, rows, factor)
        updated = update(*problem, *(_rows(each, patches.observations) for each in errors))
        if count:
            weights = (parameters @ local[0].mT).square().sum(-1, keepdim=True)
            moves.append((weights * (updated[..., -count:, :] - parameters)).sum(-3))
            totals.append(weights.sum(-3))
            updated = updated[..., :-count, :]
        if in_place:
            anomalies.index_copy_(-2, patches.variables.flatten(), updated.flatten(-3, -2))
        else:
            parts.append(updated.flatten(-3, -2))
    updated = anomalies.index_copy(-2, near.variables, torch.cat(parts, -2)) if parts else anomalies
    if not count:
        return updated
    averaged = averaged_move(parameters[..., 0, :, :], moves, totals, near)
    return torch.cat([updated[..., : near.located, :], averaged], -2)


def boxed_evidence(
    near: Neighbourhoods, spread: Tensor, innovation: Tensor, evidence: Callable[..., Evidence]
) -> Evidence:
    """The evidence if boxes of side twice the half-width were independent of each other."""
    spread = spread.contiguous()
    squared_distance = half_log_det = spread.new_zeros(spread.shape[:-2])
    for boxes in near.boxes:
        terms = evidence(*tapered(spread, innovation, boxes))
        squared_distance, half_log_det = (
            squared_distance + terms.squared_distance.sum(-1),
            half_log_det + terms.half_log_det.sum(-1),
        )
    return Evidence(near.ranks.total(squared_distance), near.ranks.total(half_log_det))
