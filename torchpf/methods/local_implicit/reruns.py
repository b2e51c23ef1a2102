"""The members' paths over a window, and the same paths run again from recombined members.

Over each interval between two observations, a member's increment is where its noise takes it, less
where the model takes it without noise. A rerun takes the model's steps without noise, and adds the
increments, recombined as the members are. That needs no knowledge of how the noise enters, or of
where its components lie. A step that draws for itself cannot run without noise. It repeats its
draws instead, less what they do to the members' mean.

A window of several intervals is run from its start. Where that run no longer passes through the
earlier analyses, the model is too nonlinear for so long a window, and it restarts from them.

If the ensemble is sharded, d counts the variables of this rank, which has all their members.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.methods.ensemble.analysis import replace_lost
from torchpf.methods.local_implicit.local_maps import LocalMaps
from torchpf.numerics.division import Division
from torchpf.numerics.population import Population
from torchpf.numerics.weights import overflowed
from torchpf.statespace.bounds import Bounds
from torchpf.statespace.data.readings import Reading

WILD = 10.0  # ceilings from the forecast's mean, beyond which a rerun has blown up
STRAYED = 0.5  # the mean square, in variances, from which a run is drawn back to an analysis


def as_rows(ensembles: Tensor) -> Tensor:
    """From `(*batch, L, M, N)` to the float64 rows `(*batch, N, L, M)` of `LocalMaps`."""
    return ensembles.movedim(-1, -3).to(torch.float64, memory_format=torch.contiguous_format)


def as_ensembles(rows: Tensor, like: Tensor) -> Tensor:
    return rows.movedim(-3, -1).to(like.dtype, memory_format=torch.contiguous_format)


class Variables:
    """The model as it acts on the variables that this rank has."""

    def __init__(self, context: Context, division: Division) -> None:
        self._context, self.division = context, division
        self._bounds = bounds = context.model.dynamics.declared_bounds
        if bounds is not None and not context.population.whole:
            own = Bounds(division.own(bounds.lowest), division.own(bounds.highest))
            self._bounds = own.to(context.like)

    def advance(
        self,
        members: Tensor,
        reading: Reading,
        start: int | None = None,
        stop: int | None = None,
        noisy: bool = True,
    ) -> Tensor:
        """As `Context.advance`."""
        advance = self._context.advance
        return self.division.through(lambda x: advance(x, reading, start, stop, noisy), members)

    def within_bounds(self, members: Tensor) -> Tensor:
        return members if self._bounds is None else self._bounds(members)

    def overflowed(self, members: Tensor) -> Tensor:
        """`(*batch, M, 1)`, in the variables of any rank."""
        return self._context.population.anywhere(overflowed(members))[..., None]


class Window:
    """The prior paths of the members over L readings, of which the last is new.

    Args:
        ensembles: `(*batch, L, M, d)`, the analyses at the steps where the readings start.
        increments: `(*batch, L - 1, M, d)` between those, or none for a model without noise.

    Attributes:
        forecast: `(*batch, M, d)`, at the last reading.
        scrambled: `(*batch, d, 1, 1)`, the variables at which a rerun means nothing.
        lost: `(*batch, M, 1)`, the members that overflowed on the way, and were replaced.
        prior: the paths as rows, `(*batch, d, L + 1, M)`.
        increments: as rows, `(*batch, d, L, M)` or none.
        is_linear: whether reruns can teach nothing.
    """

    def __init__(
        self,
        context: Context,
        variables: Variables,
        ensembles: Tensor,
        increments: Tensor,
        readings: Sequence[Reading],
    ) -> None:
        self.variables = variables
        self._context, self._readings, self.is_linear = context, readings, True
        dynamics, path = context.model.dynamics, list(ensembles.unbind(-3))
        self._restarts: list[Tensor] = []  # (*batch, 1, d): how far each analysis takes over
        self._own_draws: dict[int, Tensor] = {}  # their effect (*batch, M, d), by reading
        # A step that does not repeat its answers is never run again.
        for index, reading in enumerate(readings[:-1] if dynamics.repeatable else ()):
            run = self._first_free_run(path[index], reading)
            run = run + increments[..., index, :, :] if increments.shape[-3] else run
            self._restarts.append(_strayed(run, path[index + 1]))
            if not self.is_linear:
                run = _restarted(run, path[index + 1], self._restarts[-1])
                path[index + 1] = variables.within_bounds(run)
        self._start = path[-1]
        free = self._first_free_run(path[-1], readings[-1]) if dynamics.repeatable else None
        noisy = dynamics.random or dynamics.noise_dim > 0
        forecast = variables.advance(path[-1], readings[-1]) if noisy or free is None else free
        self.lost = variables.overflowed(forecast)
        if self.lost.any():
            forecast = variables.within_bounds(replace_lost(forecast, self.lost))
        scrambled = torch.zeros_like(forecast[..., 0, :], dtype=torch.bool)
        if noisy and free is not None:
            new = (forecast - free).masked_fill(self.lost | variables.overflowed(free), 0)
            scrambled = _scrambled(free, new, forecast)
            increments = torch.cat([increments, new[..., None, :, :]], -3)
        self.scrambled = scrambled[..., None, None]
        self.forecast, self.increments = forecast, as_rows(increments)
        self.prior = as_rows(torch.stack([*path, forecast], -3))

    def _first_free_run(self, members: Tensor, reading: Reading) -> Tensor:
        """`_free_run`, with a run of the members' mean that tells whether the model is linear."""
        context = self._context
        if context.model.dynamics.random:
            drawn = self.variables.advance(
                members.mean(-2, keepdim=True).expand_as(members), reading
            )
            centre = drawn.nanmean(-2, keepdim=True)
            self._own_draws[reading.number] = drawn - centre
            moved = torch.cat([self._free_run(members, reading), centre], -2)
        else:
            moved = self._free_run(with_mean(members), reading)
        self.is_linear = self.is_linear and commutes_with_mean(moved, context.population)
        return moved[..., :-1, :]

    def _free_run(self, members: Tensor, reading: Reading) -> Tensor:
        if (own_draws := self._own_draws.get(reading.number)) is None:
            return self.variables.advance(members, reading, noisy=False)
        return self.variables.advance(members, reading) - own_draws

    def rerun(self, maps: LocalMaps) -> Tensor:
        """Rows like `prior`, of the members that the maps make of the first state and the noise."""
        context, count = self._context, len(self._readings)
        mapped = maps.apply_to_states(torch.cat([self.prior[..., :-1, :], self.increments], -2))
        parts = as_ensembles(mapped, context.like).unbind(-3)
        analyses, increments, path = parts[1:count], parts[count:], [parts[0]]
        for index, reading in enumerate(self._readings):
            run = self._free_run(self.variables.within_bounds(path[-1]), reading)
            run = run + increments[index] if increments else run
            inside = index < len(analyses)
            path.append(_restarted(run, analyses[index], self._restarts[index]) if inside else run)
        return as_rows(torch.stack(path, -3))

    def is_wild(self, rows: Tensor, ceiling: Tensor) -> Tensor:
        """`(*batch, d, 1, 1)`: the variables at which a rerun has blown up, or nearly."""
        distances = (rows - self.prior.mean(-1, keepdim=True)).abs().amax((-2, -1), keepdim=True)
        return ~(distances <= WILD * ceiling) & ~self.scrambled

    def path_mean(self, maps: LocalMaps, start: Tensor) -> Tensor:
        """`(*batch, steps, d)`, from the last reading's start, where the members are `start`."""
        context, reading = self._context, self._readings[-1]
        noisy = free = self._start
        moved, means = start, [start.mean(-2)]
        linear = self.is_linear or context.model.dynamics.random
        for step in range(reading.start, reading.step - 1):
            noisy = self.variables.advance(noisy, reading, step, step + 1)
            unknown = replace_lost(noisy, self.lost)
            if not linear:
                free = self.variables.advance(free, reading, step, step + 1, noisy=False)
                moved = self.variables.advance(moved, reading, step, step + 1, noisy=False)
                unknown = replace_lost(noisy - free, self.lost)
            mapped = maps.apply_to_states(as_rows(unknown[..., None, :, :]))
            mean = mapped[..., 0, :].mean(-1).to(start.dtype)
            means.append(mean if linear else mean + moved.mean(-2))
        return torch.stack(means, -2)[..., : reading.step - reading.start, :]


def _scrambled(free: Tensor, increments: Tensor, forecast: Tensor) -> Tensor:
    """`(*batch, d)`: the variables whose increment mostly cancels the run without noise.

    That marks chaos on a time scale far shorter than the interval. Added to any other run, such an
    increment would triple the variance.
    """
    anomalies = free - free.mean(-2, keepdim=True)
    return -(anomalies * increments).mean(-2) > forecast.var(-2) / 2


def _strayed(run: Tensor, analysis: Tensor) -> Tensor:
    """`(*batch, 1, d)`: 0 where the members `run` are near the `analysis`, rising to 1."""
    departure = (run - analysis).square().mean(-2, keepdim=True) / analysis.var(-2, keepdim=True)
    return (departure / STRAYED - 1).nan_to_num(1).clamp(0, 1)


def _restarted(run: Tensor, analysis: Tensor, share: Tensor) -> Tensor:
    return run.lerp(analysis, share).where(share < 1, analysis)  # the run may be NaN


def with_mean(members: Tensor) -> Tensor:
    return torch.cat([members, members.mean(-2, keepdim=True)], -2)


def commutes_with_mean(images: Tensor, ranks: Population) -> bool:
    """Whether a function is linear to rounding, by its `images` of `with_mean(members)`."""
    deviation, mean = torch.std_mean(images[..., :-1, :], -2)
    rounding = 30 * torch.finfo(images.dtype).eps * images.abs().amax(-2)
    linear = ((mean - images[..., -1, :]).abs() <= 1e-6 * deviation + rounding).all(-1)
    broken = overflowed(images).any(-1)  # such an experiment must not decide for the others
    return bool((~ranks.anywhere(~linear) | ranks.anywhere(broken)).all())
