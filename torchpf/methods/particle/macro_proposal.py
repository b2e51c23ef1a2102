"""One macro step of `HHPF`, with its slow noise steered towards the next observation.

To look ahead, a particle is extrapolated to the observation with its present averages, without new
bursts. The response of the sensors to the noise is linearised at the ensemble's mean. Over the last
macro step, with sensors H x + C, that is the optimal proposal. The weights are exact in any case.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchpf.methods.context import Context
from torchpf.methods.particle.kernel_smoothing import shrunk_kernels
from torchpf.methods.particle.optimal_proposal import gaussian_log_ratio
from torchpf.multiscale.averaging import Homogenized, HomogenizedState
from torchpf.numerics.autodiff import jacobian
from torchpf.numerics.linalg.curvature import GramCurvature
from torchpf.numerics.weights import overflowed
from torchpf.statespace.data.forcing import Forcing, forcing_of
from torchpf.statespace.data.moments import When, with_data
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.observation.likelihoods import GaussianObservation
from torchpf.support.memory import check_fits


class Proposal(NamedTuple):
    """A Gaussian over the q standard normals of each particle's step."""

    mean: Tensor  # (*batch, M, q)
    lookahead_log_likelihood: Tensor  # (*batch, M): what it predicts, up to a constant
    curvature: GramCurvature | None  # its precision; None for the identity


@dataclasses.dataclass
class MacroStep:
    """The step between the first two of `edges`, the micro steps that lead to the reading.

    `states` are those of the homogenized dynamics before it, and `forecast` `(*batch, M, slow_dim)`
    the slow variables after it without noise. `kernel` is a factor of extra noise, or None.
    """

    context: Context
    dynamics: Homogenized
    reading: Reading
    edges: list[int]

    def forecast(self, states: Tensor) -> Tensor:
        parts, (start, stop) = self.dynamics.split(states), self.edges[:2]
        return self.dynamics.extrapolate(parts.slow, parts, self._over(start, stop), stop - start)

    def _over(self, start: int, stop: int) -> When:
        """A macro step's first micro step, with the mean of the inputs of all."""
        step, forcing = self._step(start), self._forcing
        if forcing is None:
            return step
        rows = slice(start - forcing.first, stop - forcing.first)
        inputs = None if forcing.inputs is None else forcing.inputs[..., rows, :].mean(-2)
        return with_data(forcing.at(step, rows.start), inputs=inputs)

    def _at(self, edge: int) -> When:
        """As an observation there would see it: with the inputs of the micro step before."""
        step, forcing = self._step(edge), self._forcing
        if forcing is None:
            return step
        row = edge - forcing.first
        inputs = None if forcing.inputs is None else forcing.inputs[..., max(row - 1, 0), :]
        return with_data(
            step, inputs=inputs, time=None if forcing.times is None else forcing.times[row]
        )

    def _step(self, step: int) -> Tensor:
        return torch.full((), step, device=self.context.like.device)

    @functools.cached_property
    def _forcing(self) -> Forcing | None:
        needs = (
            self.context.needs
        )  # sensors are averaged over the bursts, so these need their inputs
        needs = needs._replace(dynamics_inputs=needs.dynamics_inputs or needs.observation_inputs)
        return forcing_of(needs, [self.reading])

    def _duration(self, stride: int) -> float:
        reading = self.reading
        if reading.start_time is None or reading.time is None:
            return stride * self.dynamics.system.dt
        return stride * (reading.time - reading.start_time) / (reading.step - reading.start)

    def relax(self, states: Tensor) -> Tensor:
        """A burst at the first edge, for a prior that could not run one without the inputs."""
        parts, stream = self.dynamics.split(states), self.context.stream.child("first burst")
        return self.dynamics.burst(parts.slow, parts.fast, self._at(self.edges[0]), stream)

    def smooth(self, forecast: Tensor, log_weights: Tensor, width: float) -> tuple[Tensor, Tensor]:
        """Centres and a `kernel` `(*batch, slow_dim, q)` that keep the forecast's moments."""
        weighted = self.context.population.weigh(forecast, log_weights)
        kernels = shrunk_kernels(self.context, weighted.particles, weighted.log_weights, width)
        return kernels.mean.lerp(forecast, kernels.shrinkage), kernels.factor

    def free(self, forecast: Tensor, kernel: Tensor | None) -> Proposal:
        shape = forecast.shape[:-1]
        mean = forecast.new_zeros(*shape, self._noise_dim(kernel))
        return Proposal(mean, forecast.new_zeros(shape), None)

    @torch.no_grad()  # the weights are exact for any proposal, so it needs no gradients
    def steer(self, states: Tensor, forecast: Tensor, kernel: Tensor | None) -> Proposal:
        width, rank = self._noise_dim(kernel), self.dynamics.system.assumed_noise_cov.rank
        if width == 0:
            return self.free(forecast, kernel)
        sizes = [width] + [rank] * (len(self.edges) - 2)
        numbers = 4 * self.reading.values.numel() * sum(sizes)
        check_fits("the gain of HHPF", numbers, forecast, 'Use proposal="direct" or LETKF.')
        states, forecast = states.detach(), forecast.detach()
        kernel = None if kernel is None else kernel.detach()
        lost = overflowed(forecast)[..., None]
        centre, origin = (
            each.masked_fill(lost, torch.nan).nanmean(-2, keepdim=True)
            for each in (states, forecast)
        )
        with torch.enable_grad():
            zero = forecast.new_zeros(*origin.shape[:-1], sum(sizes), requires_grad=True)
            first, *later = zero.split(sizes, -1)
            response = self._residuals(centre, self._moved(origin, kernel, first), later)
            slopes = -jacobian(response, zero)[..., 0, :, :].nan_to_num(0, 0, 0)
        slope, residuals = slopes[..., :width], self._residuals(states, forecast, [])
        if sum(sizes) > width:
            # Integrate out the noise of the later steps, which can explain part of any residual.
            rest = slopes[..., width:]
            rows = torch.cat([slope.mT, residuals], -2)
            explained = GramCurvature.squared(rest).fit(rest, rows)
            rows = torch.cat([rows - explained @ rest.mT, explained], -1)
            slope, residuals = rows[..., :width, :].mT, rows[..., width:, :]
        curvature = GramCurvature.squared(slope)
        mean = curvature.fit(slope, residuals)
        cost = (residuals - mean @ slope.mT).square().sum(-1) + mean.square().sum(-1)
        return Proposal(mean, (cost / -2).nan_to_num(0, 0, 0), curvature)

    def draw(self, proposal: Proposal, narrowed: bool) -> tuple[Tensor, Tensor]:
        """The step's noise, and the log of the model's density over the proposal's."""
        mean, _, curvature = proposal
        if mean.shape[-1] == 0:
            return mean, mean.sum(-1)
        draws = self.context.stream.child("slow").normal(self.edges[1], mean.shape)
        if narrowed and curvature is not None:
            noise, half_log_det = mean + curvature.color(draws), curvature.half_log_det[..., None]
        else:
            noise, half_log_det = mean + draws, self.context.like
        return noise, gaussian_log_ratio(noise, draws, half_log_det)

    def finish(
        self, states: Tensor, forecast: Tensor, kernel: Tensor | None, noise: Tensor
    ) -> Tensor:
        """Add the noise, and run a burst at the new slow state."""
        context, dynamics, stop = self.context, self.dynamics, self.edges[1]
        slow, fast = self._moved(forecast, kernel, noise), dynamics.split(states).fast
        return dynamics.burst(slow, fast, self._at(stop), context.stream.child("fast").at(stop))

    def _noise_dim(self, kernel: Tensor | None) -> int:
        rank = self.dynamics.system.assumed_noise_cov.rank
        return rank if kernel is None else rank + kernel.shape[-1]

    def _moved(self, forecast: Tensor, kernel: Tensor | None, noise: Tensor) -> Tensor:
        rank = self.dynamics.system.assumed_noise_cov.rank
        slow = forecast + self.dynamics.increment(
            noise[..., :rank], self._duration(self.edges[1] - self.edges[0])
        )
        return slow if kernel is None else slow + noise[..., rank:] @ kernel.mT

    def _residuals(self, states: Tensor, slow: Tensor, noises: list[Tensor]) -> Tensor:
        """The reading's whitened residuals, with `slow` extrapolated from the end of this step."""
        parts = self.dynamics.split(states)
        for index, (start, stop) in enumerate(itertools.pairwise(self.edges[1:])):
            slow = self.dynamics.extrapolate(slow, parts, self._over(start, stop), stop - start)
            if noises:
                slow = slow + self.dynamics.increment(noises[index], self._duration(stop - start))
        observation, values = self.context.model.observation, self.reading.values
        assert isinstance(observation, GaussianObservation)
        predicted = self._predicted(observation, slow, parts)
        return observation.whitened_residuals(predicted, values, self.context.moment(self.reading))

    def _predicted(
        self, observation: GaussianObservation, slow: Tensor, parts: HomogenizedState
    ) -> Tensor:
        mean_reading, operator = self.dynamics.mean_reading, observation.operator
        predicted = mean_reading(operator, slow, parts.fast, self._at(self.reading.step))
        # The averages that an earlier reading has left were taken under its inputs, now gone.
        stale = operator.with_inputs and self.edges[0] == self.reading.start
        if self.dynamics.sensor is None or stale:
            return predicted
        unaveraged = mean_reading(operator, parts.slow, parts.fast, self._at(self.edges[0]))
        return predicted + parts.sensed - unaveraged
