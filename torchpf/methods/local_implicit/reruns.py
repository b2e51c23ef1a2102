"""The members' paths over a window, and the same paths run again from recombined members.

Over each interval between two observations, a member's increment is where it is at the end less
where the model would have taken it without noise. A rerun takes the model's steps without noise,
and adds the increments, recombined as the members are. That needs no knowledge of how the noise
enters, or of where its components lie.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.methods.ensemble.analysis import replace_lost
from torchpf.methods.local_implicit.local_maps import LocalMaps
from torchpf.numerics.weights import overflowed
from torchpf.statespace.data.readings import Reading

WILD = 10.0  # ceilings from the forecast's mean, beyond which a rerun has blown up


def as_rows(ensembles: Tensor) -> Tensor:
    """From `(*batch, L, M, N)` to the float64 rows `(*batch, N, L, M)` of `LocalMaps`."""
    return ensembles.movedim(-1, -3).to(torch.float64, memory_format=torch.contiguous_format)


def as_ensembles(rows: Tensor, like: Tensor) -> Tensor:
    return rows.movedim(-3, -1).to(like.dtype, memory_format=torch.contiguous_format)


class Window:
    """Forecasts the `ensembles` `(*batch, L, M, d)`, which stand where the L `readings` start.

    Attributes:
        forecast: `(*batch, M, d)`, at the last reading.
        lost: `(*batch, M, 1)`, the members that overflowed on the way, and were replaced.
        prior: rows of the `ensembles` and the forecast, `(*batch, d, L + 1, M)`.
        is_linear: whether reruns can teach nothing.
    """

    def __init__(self, context: Context, ensembles: Tensor, readings: Sequence[Reading]) -> None:
        self._context, self._readings, self._ensembles = context, readings, ensembles
        dynamics, starts = context.model.dynamics, ensembles.unbind(-3)
        noisy = dynamics.noise_dim > 0 or dynamics.random
        forecast = context.advance(starts[-1], readings[-1]) if noisy else None
        # A step with draws of its own cannot be run without noise.
        free, self.is_linear = [], True
        if not dynamics.random:
            free, gaps = map(list, zip(*map(self._free_run, starts, readings), strict=True))
            self.is_linear = not torch.stack(gaps).any()
        forecast = free[-1] if forecast is None else forecast
        self.lost = overflowed(forecast)[..., None]
        if self.lost.any():
            forecast = dynamics.put_within_bounds(replace_lost(forecast, self.lost))
        self.forecast = forecast
        self.prior = as_rows(torch.cat([ensembles, forecast[..., None, :, :]], -3))
        self._unknowns = self.prior[..., :1, :]  # the first state, and then the increments
        if not self.is_linear and (noisy or len(readings) > 1):
            increments = self.prior[..., 1:, :] - as_rows(torch.stack(free, -3))
            self._unknowns = torch.cat([self._unknowns, increments], -2)

    def _free_run(self, members: Tensor, reading: Reading) -> tuple[Tensor, Tensor]:
        """The members without noise, and whether their mean parts from the mean's own run."""
        both = torch.cat([members, members.mean(-2, keepdim=True)], -2)
        moved = self._context.advance(both, reading, noisy=False)
        return moved[..., :-1, :], is_curved(moved, both[..., -1, :].isfinite().all(-1))

    def rerun(self, maps: LocalMaps, rotation: Tensor) -> Tensor:
        """Rows like `prior`, of the members that the maps make of the first state and the noise.

        They run mixed by the `rotation` `(M, M)`. With a new one each time, no member's own way
        through the nonlinear model steers all the iterations.
        """
        context = self._context
        unknowns = maps.apply_to_states(self._unknowns) @ rotation
        first, *increments = as_ensembles(unknowns, context.like).unbind(-3)
        within_bounds, path = context.model.dynamics.put_within_bounds, [first]
        for index, reading in enumerate(self._readings):
            moved = context.advance(within_bounds(path[-1]), reading, noisy=False)
            path.append(moved + increments[index] if increments else moved)
        return as_rows(torch.stack(path, -3)) @ rotation.mT

    def is_wild(self, rows: Tensor, ceiling: Tensor) -> Tensor:
        """`(*batch, d, 1, 1)`: the variables at which a rerun has blown up, or nearly."""
        distances = (rows - self.prior.mean(-1, keepdim=True)).abs().amax((-2, -1), keepdim=True)
        return ~(distances <= WILD * ceiling)

    def path_mean(self, maps: LocalMaps, start: Tensor) -> Tensor:
        """`(*batch, steps, d)`, from the last reading's start, where the members are `start`."""
        context, reading = self._context, self._readings[-1]
        noisy = free = self._ensembles[..., -1, :, :]
        moved, means = start, [start.mean(-2)]
        for step in range(reading.start, reading.step - 1):
            noisy = context.advance(noisy, reading, step, step + 1)
            unknown = replace_lost(noisy, self.lost)
            if not self.is_linear:
                free = context.advance(free, reading, step, step + 1, noisy=False)
                moved = context.advance(moved, reading, step, step + 1, noisy=False)
                unknown = replace_lost(noisy - free, self.lost)
            mapped = maps.apply_to_states(as_rows(unknown[..., None, :, :]))
            mean = mapped[..., 0, :].mean(-1).to(start.dtype)
            means.append(mean if self.is_linear else mean + moved.mean(-2))
        return torch.stack(means, -2)[..., : reading.step - reading.start, :]


def is_curved(images: Tensor, healthy: Tensor) -> Tensor:
    """Whether a function is not linear, by the `images` `(*batch, M + 1, N)` of members and mean.

    Only the `healthy` `(*batch)` experiments count.
    """
    members, centre = images[..., :-1, :], images[..., -1, :]
    variance, mean = torch.var_mean(members, -2)
    size = images.abs().amax((-2, -1))[..., None]
    slack = 1e-6 * variance.sqrt() + 30 * torch.finfo(images.dtype).eps * size
    return (~((mean - centre).abs() <= slack).all(-1) & healthy).any()
