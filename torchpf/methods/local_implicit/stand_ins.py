"""A Gaussian that stands in for each value's likelihood, so that a local problem is least squares.

Gaussian errors on a linear operator are their own stand-in. Any other likelihood gets one by
expectation propagation, along the ensemble's direction in which the value changes:

1. Divide the present stand-in out of the members' law along that direction, leaving the cavity.
2. Multiply by the true likelihood, and find the mean and variance by quadrature.
3. Take the Gaussian that gives the cavity this mean and variance.

So an outlier gets little weight, and a value such as log |x| does not pull as its tangent would.
Where the variance is above the cavity's, the stand-in's precision would be negative, and the
problem not convex. It stays near zero then, and the members are stretched after the minimisation.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.local_implicit.directions import directions, is_flat
from torchpf.methods.local_implicit.local_maps import LocalMaps, regulation
from torchpf.methods.local_implicit.observer import Observer
from torchpf.methods.local_implicit.reruns import (
    Variables,
    Window,
    as_ensembles,
    commutes_with_mean,
    with_mean,
)
from torchpf.methods.local_implicit.widening import FEW_MEMBERS
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.support.memory import device_kind

PROBES = {1.3: 40, 4.0: 24}  # pairs of opposite probes, by their spread over the members'
AT_ONCE = {"cpu": 2**22, "cuda": 2**27}  # numbers in one call of the observation model
DAMPING = 0.7  # the share of the way that a stand-in moves, after the first iteration
LEAST_PRECISION = 1e-4  # of a stand-in, over its cavity's
LARGEST_GROWTH = 3.0  # the share of its cavity's variance that a value may add
SETTLED = 1.5  # a stand-in has not, if it would move or narrow the members by more than this
SETTLED_SHARE = 0.75
DOUBT = 0.3  # the share of the last linearisation's squared error that is added to the next's


class LeastSquares(NamedTuple):
    """The S and d of `local_maps.py`, for all values."""

    spread: Tensor  # (*batch, k, M)
    innovation: Tensor  # (*batch, 1, k)

    @staticmethod
    def of(residuals: Tensor) -> "LeastSquares":
        """From the whitened residuals `(*batch, k, M)` that the prior's members would have."""
        mean = residuals.mean(-1, keepdim=True)
        return LeastSquares((mean - residuals) / math.sqrt(residuals.shape[-1] - 1), mean.mT)


class StandIns(abc.ABC):
    """Of one reading's values, over the iterations."""

    sharpness: Tensor | None = None  # (*batch, k), if the taper needs `regulation`

    def __init__(self, observer: Observer, reading: Reading, variables: Variables) -> None:
        self.observer, self.observation = observer, observer.observation
        self.values, self.when = observer.values, observer.when
        self._count = reading.observed_count().double()
        self.settled = torch.ones_like(self._count)  # the share of the latest that is near final
        self._within_bounds = variables.within_bounds

    def members_of(self, paths: Tensor) -> Tensor:
        """The states `(*batch, M, d)` that the sensors see, at the end of these rows."""
        return self._within_bounds(as_ensembles(paths[..., -1:, :], self.values)[..., 0, :, :])

    def have_settled(self) -> bool:
        return True

    def worth(self, members: int) -> int:
        """The number of members by which the inflation trusts their spread."""
        return members

    def growth(self, maps: LocalMaps) -> Tensor | None:
        """`(*batch, k, M)`, if any: each value's direction, as long as the root of what it adds."""
        return None

    def standard_misfits(self, paths: Tensor) -> Tensor:
        """`(*batch, M, k)`, of the members at the end of these rows."""
        return self.observer.fit(self.observation.standard_misfits, self.members_of(paths))

    @abc.abstractmethod
    def linearize(self, members: Tensor, maps: LocalMaps | None, last: bool) -> LeastSquares:
        """About `members` `(*batch, M, d)`, which `maps` have made from the latest answer."""

    @abc.abstractmethod
    def log_constant(self) -> Tensor:
        """`(*batch)`: the log-likelihood, less the terms of the latest answer's `Evidence`."""


def stand_ins_for(observer: Observer, reading: Reading, window: Window, probes: Tensor) -> StandIns:
    """A function that proves linear on the window's forecast counts as a matrix does."""
    observation, ranks = observer.observation, observer.subdomain.ranks
    if isinstance(observation, GaussianObservation) and not observation.errors_follow_prediction:
        if observation.operator.linear:
            return ExactStandIns(observer, reading, window.variables)
        predicted = observer.expected_values(with_mean(window.forecast))
        assert predicted is not None
        broken = ranks.anywhere(~predicted.isfinite().all((-2, -1)))
        if not broken.all() and commutes_with_mean(predicted, ranks):
            return ExactStandIns(observer, reading, window.variables)
    return MatchedStandIns(observer, reading, window.variables, probes)


def _through(step: Callable[..., Tensor], maps: LocalMaps, rows: Tensor) -> Tensor:
    """`LocalMaps.apply` or `undo`, for values `(*batch, k, M)`."""
    return step(maps, rows[..., None, :], maps.problems.values)[..., 0, :]


class ExactStandIns(StandIns):
    _prior: Tensor  # (*batch, k, M): the residuals, with the maps undone

    def linearize(self, members: Tensor, maps: LocalMaps | None, last: bool) -> LeastSquares:
        assert isinstance(self.observation, GaussianObservation)
        terms, ranks = self.observation.ensemble_residuals, self.observer.subdomain.ranks
        residuals = self.observer.fit(terms, members, ranks).double().mT
        if maps is None:
            self._prior = residuals
            return LeastSquares.of(residuals)
        errors = (residuals - _through(LocalMaps.apply, maps, self._prior)).square().mean(-1, True)
        self._prior = _through(LocalMaps.undo, maps, residuals)
        # A value that the last step did not move as predicted is trusted less for the next one.
        return LeastSquares.of(self._prior if last else self._prior / (1 + DOUBT * errors).sqrt())

    def log_constant(self) -> Tensor:
        assert isinstance(self.observation, GaussianObservation)
        return self.observation.log_constant_at_fixed_errors(self.values, self.when)[..., 0]


class Gaussians(NamedTuple):
    """exp(pull u - precision u^2 / 2) for each value, where u has the members' mean 0 and sd 1."""

    precision: Tensor  # (*batch, k, 1)
    pull: Tensor  # (*batch, k, 1)


def probe_weights(stream: RandomStream, members: int) -> Tensor:
    """Float64 `(N, M)`: the weights of the anomalies that make the quadrature's probes."""
    normals = stream.normal(0, (sum(PROBES.values()), members)).double()
    parts = [
        scale * part for scale, part in zip(PROBES, normals.split([*PROBES.values()]), strict=True)
    ]
    return torch.cat([*parts, -torch.cat(parts)]) / math.sqrt(members - 1)


class MatchedStandIns(StandIns):
    """The quadrature's nodes are states near the members, so it serves any observation model."""

    _prior: Tensor  # (*batch, k, M): the members' u, with the maps undone
    _stand_ins: Gaussians
    _log_ratio: Tensor  # (*batch, k, 1): of the likelihood to the stand-in, each under the cavity
    _growth: Tensor  # (*batch, k, 1): the share of the cavity's variance that the value adds

    def __init__(
        self, observer: Observer, reading: Reading, variables: Variables, probes: Tensor
    ) -> None:
        super().__init__(observer, reading, variables)
        self._probes = probes

    def linearize(self, members: Tensor, maps: LocalMaps | None, last: bool) -> LeastSquares:
        mean = members.mean(-2, keepdim=True)
        rows = directions(self.observer, members, self._within_bounds)
        zero = torch.zeros_like(rows[..., :1])
        old, cavities = Gaussians(zero, zero), Gaussians(zero + 1, zero)
        if maps is not None:
            rows, old, cavities = self._carried_over(rows, maps)
        nodes = rows @ self._probes.mT
        misfits = self._at_probes(mean, members - mean).double().mT
        informative = ~is_flat(rows)
        new, self._growth, log_total, settled = _matched(nodes, misfits, cavities, informative)
        self.settled = 1 - self._sum((~settled).double()) / self._count
        if maps is not None:
            new = Gaussians(*(a.lerp(b, DAMPING) for a, b in zip(old, new, strict=True)))
        precision = new.precision.maximum(LEAST_PRECISION * cavities.precision)
        self._stand_ins = Gaussians(precision, new.pull)
        self.sharpness = (precision / cavities.precision)[..., 0]
        self._prior = rows if maps is None else _through(LocalMaps.undo, maps, rows)
        target, widening = new.pull / precision, 1 + precision / cavities.precision
        distance = precision * (target - cavities.pull / cavities.precision).square() / widening
        log_ratio = log_total + (distance + widening.log()) / 2
        self._log_ratio = log_ratio.where(informative, -misfits[..., :1])
        return LeastSquares.of(precision.sqrt() * (target - self._prior) * informative)

    def log_constant(self) -> Tensor:
        constant = self.observation.log_constant(self.values, self.when)[..., 0]
        return constant + self._sum(self._log_ratio)

    def _sum(self, per_value: Tensor) -> Tensor:
        """Of `(*batch, k, 1)`, over the values of all ranks."""
        return self.observer.subdomain.values.whole(per_value[..., 0]).sum(-1)

    def have_settled(self) -> bool:
        return bool((self.settled >= SETTLED_SHARE).all())

    def worth(self, members: int) -> int:
        """More members do not make up for what one Gaussian misses of the posterior."""
        return min(members, FEW_MEMBERS)

    def growth(self, maps: LocalMaps) -> Tensor | None:
        if not self._sum(self._growth).any():
            return None
        rows = _through(LocalMaps.apply, maps, self._prior)
        unit = torch.nn.functional.normalize(rows - rows.mean(-1, keepdim=True), dim=-1)
        return self._growth.sqrt() * unit

    def _at_probes(self, mean: Tensor, anomalies: Tensor) -> Tensor:
        """The misfit terms `(*batch, N, k)`."""
        numbers = math.prod(mean.shape[:-1]) * self.observer.state_dim
        size = max(anomalies.shape[-2], AT_ONCE[device_kind(mean.device)] // numbers)
        states = (mean + part @ anomalies for part in self._probes.to(mean.dtype).split(size))
        terms = self.observation.misfit_terms
        return torch.cat([self.observer.fit(terms, self._within_bounds(x)) for x in states], -2)

    def _carried_over(self, rows: Tensor, maps: LocalMaps) -> tuple[Tensor, Gaussians, Gaussians]:
        """`rows` turned like the last ones, and the stand-ins and cavities in their units.

        The cavity comes from the last linear problem, in which it is exact. Taken from the rerun
        members themselves, it would amplify each of their small departures from that problem.
        """
        predicted = _through(LocalMaps.apply, maps, self._prior)
        minimum = _through(LocalMaps.apply, maps.at_minima(), self._prior).mean(-1, keepdim=True)
        deviation, mean = torch.std_mean(predicted, -1, keepdim=True)
        precision, pull = self._stand_ins
        old = Gaussians(precision * deviation.square(), (pull - precision * mean) * deviation)
        assert self.sharpness is not None
        taper = maps.problems.own_taper
        taper = (taper * regulation(taper, self.sharpness))[..., None]
        cavities = Gaussians(
            precision=(1 - taper * old.precision).clamp_min(1e-12),
            pull=(minimum - mean) / deviation.where(deviation > 0, 1) - taper * old.pull,
        )
        turned = (rows * predicted).sum(-1, keepdim=True) < 0
        return rows.where(~turned, -rows), old, cavities


def _matched(
    nodes: Tensor, misfits: Tensor, cavities: Gaussians, informative: Tensor
) -> tuple[Gaussians, Tensor, Tensor, Tensor]:
    """Stand-ins, growth, the log of the likelihood's mean under the cavity, a mask of the settled.

    The trapezoid rule works on the uneven `nodes` `(*batch, k, N)`, once they are sorted. Its error
    on the members' own law is taken out, since the iterations make that the law in question.
    """
    nodes, order = nodes.sort(-1)
    padded = torch.cat([nodes[..., :1], nodes, nodes[..., -1:]], -1)
    widths = (padded[..., 2:] - padded[..., :-2]) / 2
    log_widths, centre = widths.log(), cavities.pull / cavities.precision
    log_weights = log_widths - cavities.precision * (nodes - centre).square() / 2
    log_weights = log_weights - misfits.nan_to_num(math.inf, math.inf).gather(-1, order)
    log_total, mean, variance, weights = _moments(nodes, log_weights)
    # The nodes are symmetric, so the rule has the mean of the members' law right.
    log_reference, _, reference, _ = _moments(nodes, log_widths - nodes.square() / 2)
    # A likelihood that is sharper than the nodes are dense gets its width from their spacing.
    least = (weights * widths.square()).sum(-1, keepdim=True) / 4
    # One that peaks beyond the last node must not narrow the members before they get there.
    least = least.maximum(weights[..., :1] + weights[..., -1:])
    precision = (reference / variance.maximum(least)).maximum(cavities.precision)
    found = informative & log_total.isfinite()
    stand_ins = precision - cavities.precision, mean * precision - cavities.pull
    growth = (cavities.precision * variance / reference - 1).clamp(0, LARGEST_GROWTH)
    log_total = log_total - log_reference + cavities.precision.log() / 2
    at_rest = (mean.abs() < SETTLED) & (precision < SETTLED**2) & (variance >= least)
    settled = at_rest | ~informative
    new = Gaussians(*(each.where(found, 0) for each in stand_ins))
    return new, growth.where(found, 0), log_total, settled


def _moments(nodes: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The log of the total, the mean and the variance, each `(..., 1)`; the normalised weights."""
    log_total = log_weights.logsumexp(-1, keepdim=True)
    weights = (log_weights - log_total).exp()
    mean = (weights * nodes).sum(-1, keepdim=True)
    return log_total, mean, (weights * (nodes - mean).square()).sum(-1, keepdim=True), weights
