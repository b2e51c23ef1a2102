"""`analyse`: one analysis of a given ensemble, for a workflow that runs the model itself."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpf.methods.base import Method
from torchpf.methods.ensemble.analysis import replace_lost
from torchpf.methods.ensemble.ensemble_kalman import EnsembleKalman
from torchpf.methods.local_implicit.local_implicit_filter import LocalImplicitFilter
from torchpf.methods.particle.sir import SIR
from torchpf.results.result import Result
from torchpf.run.assimilate import assimilate
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.priors import SamplePrior
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.labelled import is_xarray
from torchpf.support.checks import as_floats, check_type
from torchpf.support.errors import warn_caller
from torchpf.support.modules import is_plain


def analyse(
    members: Any,
    values: Any,
    observation: ObservationModel,
    method: Method,
    locations: Any = None,
    seed: int | None = None,
    *,
    sd: Any = None,
    grid: Grid | None = None,
    bounds: Any = None,
) -> Result:
    """Update an ensemble by the values observed at one time. Member i stays member i.

    Args:
        members: the forecast `(M, d)`, which is left as it is; or with `grid`, an xarray ensemble.
        values: `(k,)`, with NaN for what is missing; or `Observations` of one time, such as
            `record[3:4]`. Sensors that move are where they are at its step, or else at step 0.
        observation: an observation model, such as `GaussianObservation`.
        method: `ETKF`, `LETKF`, `EnKF` or `LocalImplicitFilter`, of M particles. `SIR` leaves the
            members in place, and gives them weights.
        locations: where the d components lie, for a localised method.
        seed: as for `assimilate`.
        sd: each value's own standard deviation, `(k,)`.
        grid: instead of `locations`, a `Grid`, which also gives the result its axes.
        bounds: `(low, high)`, as for `Dynamics`.

    Returns:
        A result with one time, whose `particles` are the new members `(M, d)`.

    Example:
        >>> members, observation = torch.randn(20, 4), pf.GaussianObservation(0.1, indices=[0, 2])
        >>> pf.analyse(members, [0.9, -0.4], observation, pf.ETKF(20)).particles.shape
        torch.Size([20, 4])
    """
    if isinstance(locations, Grid):
        grid, locations = locations, None
    if is_xarray(members):
        if grid is None:
            raise TypeError("xarray members need grid=, such as pf.Grid.from_xarray(members)")
        members = grid.pack(members)
    prior = _as_prior(members)
    _check_method(method, len(prior.samples))
    dynamics = Unchanged(prior.dim, 0.0, locations=locations, bounds=bounds)
    model = StateSpaceModel(prior, dynamics, observation, grid=grid)
    del prior  # the model holds it, perhaps in another dtype
    return assimilate(model, _as_record(values, sd), method, seed=seed, compile=False)


class Unchanged(AdditiveDynamics):
    def mean(self, state: Tensor, step: Any) -> Tensor:
        return state


def _as_prior(members: Any) -> SamplePrior:
    states = as_floats("members", members)
    if states.ndim != 2 or len(states) < 2:
        raise ValueError(f"members must be (M, d), with M at least 2, got {tuple(states.shape)}")
    lost = ~states.isfinite().all(1)
    if (~lost).sum() < 2:
        raise ValueError(
            "members has NaN or infinity in all its rows, or in all but one. Leave masked cells "
            "out of the state, as a Grid does"
        )
    if lost.any():
        warn_caller(
            f"members {lost.nonzero()[:, 0].tolist()} hold NaN or infinity, and were put at the "
            "mean of the others before the analysis"
        )
        states = replace_lost(states, lost[:, None])
    return SamplePrior(states, plain=is_plain(members))


def _check_method(method: Any, count: int) -> None:
    check_type("method", method, Method, "a method with its settings, such as ETKF(40)")
    if not isinstance(method, EnsembleKalman | LocalImplicitFilter | SIR):
        raise ValueError(
            f"{type(method).__name__} does not keep the given members. Use ETKF, LETKF, EnKF, "
            "LocalImplicitFilter or SIR"
        )
    if getattr(method, "rotate", False):
        raise ValueError("rotate=True mixes the members, but here member i stays member i")
    if method.particles != count:
        raise ValueError(f"method has {method.particles} particles, but there are {count} members")


def _as_record(values: Any, sd: Any) -> Observations:
    if isinstance(values, Observations):
        if values.values.shape[:-1] != (1,) or sd is not None:
            raise ValueError(f"values must be of one time, and bring their own sd, got {values}")
        return values.replace(steps=values.steps)  # moving sensors are found by their step
    numbers = torch.atleast_1d(as_floats("values", values))
    if numbers.ndim != 1:
        raise ValueError(f"values must be (k,), got {tuple(numbers.shape)}")
    if sd is not None:
        sd = as_floats("sd", sd)
        sd = (sd.expand_as(numbers) if math.prod(sd.shape) == 1 else sd)[None]
    return Observations(numbers[None], steps=[0], sd=sd)
