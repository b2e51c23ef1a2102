"""Two filters exactly as their papers print them, to run beside torchpf's own forms."""

import copy
import dataclasses

import torch

import torchpf as pf
from torchpf.methods.particle.cycle import ParticleFilter, observe, resample, summarize
from torchpf.numerics.linalg.curvature import IdentityCurvature
from torchpf.optimize.minimizer import Cost


@dataclasses.dataclass(frozen=True)
class UndividedGuide(ParticleFilter):
    """Section 2.2 of van Leeuwen (2003), word for word: three SIR steps on the same observation.

    The text does not divide the earlier steps' weights out again, so each observation counts
    1.11 times. `GuidedSIR` does divide them out.
    """

    particles: int
    resample_below: float = 1.0
    resampler: str = "residual"

    def update(self, context, state, reading):
        first, gap, sizes = reading.start, reading.step - reading.start, []
        for stage, inflation in enumerate((100, 10, 1)):
            position, last = 3 * reading.number + stage, reading.start + (stage + 1) * gap // 3
            parents = resample(context, state, self.particles, 1.0, self.resampler, position)
            moved, first = context.advance(parents.particles, reading, first, last), last
            when = context.moment(reading)
            score = context.model.observation.log_prob(moved, reading.values, when)
            # `observe` adds the score once.
            log_weights = parents.log_weights + score * (1 / inflation - 1)
            state, analysis = observe(context, moved, log_weights, reading, parents.lineage)
            sizes.append(analysis.ess)
        analysis.diagnostics["guide_ess"] = torch.stack(sizes[:-1]).amin(0)
        analysis.log_likelihood = None
        return state, analysis


class ForcedCost(Cost):
    """Equation 44 of Morzfeld & Chorin (2012): F of the forced variables at every step."""

    curved = False

    def __init__(self, model, parents, values, steps):
        self.model, self.parents, self.values, self.steps = model, parents, values, steps
        factor = model.dynamics.noise_cov.factor(parents)
        self.axes, self.deviations, _ = torch.linalg.svd(factor, full_matrices=False)

    def free_run(self, noise):
        """The forced variables `(N, 1, r p)` of a run with this noise `(r, N, 1, p)`."""
        state, path = self.parents, []
        for step, normals in zip(self.steps, noise, strict=True):
            state = self.model.dynamics.mean(state, step) + normals * self.deviations @ self.axes.T
            path.append(state @ self.axes)
        return torch.cat(path, -1)

    def run(self, point):
        """The last state and F. The unforced variables follow the model."""
        state, value = self.parents, 0
        for step, forced in zip(self.steps, point.chunk(len(self.steps), -1), strict=True):
            mean = self.model.dynamics.mean(state, step)
            increment = forced - mean @ self.axes
            state = mean + increment @ self.axes.T
            value = value + (increment / self.deviations).square().sum(-1) / 2
        return state, value + self.model.observation.misfit(state, self.values, step + 1)

    def value(self, point):
        return self.run(point)[1]

    def curvature(self, point):
        return IdentityCurvature(torch.zeros_like(point[:, 0, 0]))

    def select(self, problems):
        part = copy.copy(self)
        part.parents, part.values = self.parents[problems], self.values[problems]
        return part


@dataclasses.dataclass(frozen=True)
class PartialNoiseFilter(ParticleFilter):
    """Algorithm 2 of Morzfeld & Chorin (2012), with the settings of their section 4.2."""

    particles: int
    resample_below: float = 0.9
    resampler: str = "systematic"

    def update(self, context, state, reading):
        parents = self.resample_if_uneven(context, state, reading)
        shape, steps = parents.log_weights.shape, torch.arange(reading.start, reading.step)
        values = reading.values.expand(*shape, -1)
        rows = (each.reshape(shape.numel(), 1, -1) for each in (parents.particles, values))
        cost, stream = ForcedCost(context.model, *rows, steps), context.stream.child("printed")
        sizes = (2, len(steps), shape.numel(), 1, len(cost.deviations))
        noise, reference = stream.normal(reading.number, sizes)
        minimum = pf.GradientDescent(0.1).minimize(cost, cost.free_run(noise))
        sample = pf.RandomMap(scaled=False).place(cost, minimum, torch.cat(list(reference), -1))
        moved, value = cost.run(sample.point)
        log_weights = parents.log_weights - (value + sample.log_density).view(shape)
        weighted = context.population.weigh(moved.view(*shape, -1), log_weights)
        state, analysis = summarize(context, weighted, parents.lineage)
        analysis.diagnostics["iterations"] = minimum.iterations.view(shape).mean(-1)
        analysis.log_likelihood = None
        return state, analysis
