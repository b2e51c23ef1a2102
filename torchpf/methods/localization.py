"""Local analyses: each point of the state is updated alone, from the observations near it.

An observation's precision is tapered with its distance from the point. This removes the spurious
long-range correlations of a small ensemble, at a cost that is linear in the size of the domain.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpf.methods.base import Context, Method, gaussian_observation
from torchpf.numerics.ensemble_updates import Evidence, evidence
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.neighbourhoods import Neighbourhoods, NeighbourSearch, Patches
from torchpf.statespace.observations import Reading
from torchpf.statespace.operators import Operator, Selection

CHUNK = {"cpu": 2**17, "cuda": 2**26}  # numbers gathered for one batch of local analyses


def check_locations(method: Method, model: StateSpaceModel) -> None:
    name, operator = type(method).__name__, gaussian_observation(method, model).operator
    remedy = "ETKF, and EnKF without half_width, need none"
    if model.dynamics.locations is None:
        raise ValueError(
            f"{name} localises, so give the dynamics locations=Locations(points, period). {remedy}"
        )
    if type(operator).points is Operator.points and operator.locations is None:
        raise ValueError(
            f"{name} localises, so give the observation model locations=, one point for each "
            f"value of its operator. {remedy}"
        )


def find_neighbourhoods(
    context: Context, reading: Reading, half_width: float, members: int
) -> Neighbourhoods:
    """The tables for one reading. They are kept for as long as the sensors stay where they are."""
    if "neighbourhoods" in (cache := context.cache):
        return cache["neighbourhoods"]
    grid, operator = context.model.dynamics.locations, context.model.observation.operator
    assert grid is not None and isinstance(operator, Operator)
    if "search" not in cache:
        numbers = CHUNK["cpu" if context.like.device.type == "cpu" else "cuda"]
        rows = numbers // (math.prod(context.batch) * members)
        cache["search"] = NeighbourSearch(grid, half_width, rows)
    points = operator.points(grid, reading.step)
    if points is None or len(points) != reading.values.shape[-1]:
        raise ValueError(f"the operator gives no location for some values at step {reading.step}")
    if type(operator).points in (Operator.points, Selection.points):
        cache["neighbourhoods"] = cache["search"](points)
        return cache["neighbourhoods"]
    used = ~reading.values.isnan().reshape(-1, len(points)).all(0)
    sensors = torch.cat([points.masked_fill(~used[:, None], 0), used[:, None]], -1)
    if "sensors" not in cache or not torch.equal(sensors, cache["sensors"]):
        cache["near sensors"], cache["sensors"] = cache["search"](points, used), sensors
    return cache["near sensors"]


def is_small_and_fixed(context: Context, near: Neighbourhoods) -> bool:
    """Whether one short graph would serve every reading."""
    return near is context.cache.get("neighbourhoods") and len(near.patches) <= 2


def _rows(table: Tensor, indices: Tensor) -> Tensor:
    """`(*batch, k, M)` by `(G, K)` to `(*batch, G, K, M)`."""
    picked = table.index_select(-2, indices.view(-1))
    return picked.view(*table.shape[:-2], *indices.shape, table.shape[-1])


def _tapered(spread: Tensor, innovation: Tensor, patches: Patches) -> tuple[Tensor, Tensor]:
    """Each problem's spread `(*batch, G, K, M)` and innovation `(*batch, G, 1, K)`."""
    indices, root = patches.observations, patches.root_taper
    picked = innovation.index_select(-1, indices.view(-1)).view(*spread.shape[:-2], *indices.shape)
    return _rows(spread, indices).mul_(root[..., None]), picked.mul_(root)[..., None, :]


def update_locally(
    update: Callable[..., Tensor],
    near: Neighbourhoods,
    spread: Tensor,
    innovation: Tensor,
    anomalies: Tensor,
    *errors: Tensor,
) -> Tensor:
    """Apply one of `ensemble_updates` at every point. Points out of range keep their anomalies."""
    if not near.patches:
        return anomalies
    spread, anomalies = spread.contiguous(), anomalies.contiguous()
    parts = [
        update(
            *_tapered(spread, innovation, patches),
            _rows(anomalies, patches.variables),
            *(_rows(each, patches.observations) for each in errors),
        ).flatten(-3, -2)
        for patches in near.patches
    ]
    return anomalies.index_copy(-2, near.variables, torch.cat(parts, -2))


def boxed_evidence(near: Neighbourhoods, spread: Tensor, innovation: Tensor) -> Evidence:
    """The evidence if boxes of side twice the half-width were independent of each other."""
    spread = spread.contiguous()
    misfit = log_det = spread.new_zeros(spread.shape[:-2])
    for boxes in near.boxes:
        terms = evidence(*_tapered(spread, innovation, boxes))
        misfit, log_det = misfit + terms.misfit.sum(-1), log_det + terms.log_det.sum(-1)
    return Evidence(misfit, log_det)
