"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev & King 2015).

Each particle has its own parameters, and all of them are the *swarm*. For each observation:

1. Resample the particles with their parameters, if their weights have become uneven.
2. Let the parameters take a random step. Those of the first state take one only at the start.
3. Move each particle with its own parameters, and weigh it.

The next pass starts with that swarm and shorter steps. The swarm closes in on the maximum.
"""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from torchpf.infer.bare_sir import BareSIR, Swarm
from torchpf.infer.candidates import Candidates
from torchpf.infer.tracking import State, seed_of
from torchpf.infer.unconstrained import Unconstrained
from torchpf.methods.context import Analysis, Context
from torchpf.methods.particle.sir import SIR
from torchpf.numerics.layout import by_columns
from torchpf.numerics.random import RandomStream
from torchpf.numerics.resampling import draw_ancestors, take
from torchpf.numerics.weights import weighted_sum
from torchpf.run.batches import experiments_of
from torchpf.run.engine import Engine, Outline
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.priors import batch_of
from torchpf.support.modules import with_children

COOLING = 0.05  # the last pass's steps over the first's
MARKERS = 2  # coordinates without an effect, which show how far the swarm spreads unselected
HELD_TIGHTLY, SHORTENING = 0.5, 0.85  # a spread under this share of theirs shortens the steps so
MEMORY = 0.8  # of those spreads, from pass to pass
IMPOSSIBLE = -1e4  # in the place of a log-likelihood of -inf, so that a start can leave it


@dataclasses.dataclass(frozen=True, eq=False)
class OnePass(BareSIR):
    """`steps` `(S, 1, r + MARKERS)` are the standard deviations for each observation."""

    space: Unconstrained
    points: Tensor
    steps: Tensor

    def start(self, context: Context) -> Swarm:
        return super().start(context)._replace(points=by_columns(self.points))

    def update(self, context: Context, state: Swarm, reading: Reading) -> tuple[Swarm, Analysis]:
        state = self.resampled(context, state, reading)
        assert state.points is not None
        shape = state.points.movedim(-1, 0).shape
        normals = context.stream.child("walk").normal(reading.number, shape)
        walk = self.space, state.points.movedim(-1, 0), normals, self.steps
        points, values = (each.movedim(0, -1) for each in context.compiler(_walked, *walk))
        reading = reading._replace(parameters=values)
        moved, analysis = self.moved_and_weighed(context, state._replace(points=points), reading)
        # An observation that no particle fits leaves the weights as they are.
        assert analysis.log_likelihood is not None
        fits = analysis.log_likelihood > -math.inf
        analysis.log_likelihood = analysis.log_likelihood.where(fits, IMPOSSIBLE)
        log_weights = moved.log_weights.where(fits[..., None], state.log_weights)
        return moved._replace(log_weights=log_weights), analysis


def _walked(
    space: Unconstrained, columns: Tensor, normals: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """The points after a step of their walk, and their values, with the coordinates first."""
    columns = torch.addcmul(columns, normals, steps.movedim(-1, 0))
    return columns, space.values(columns[:-MARKERS].movedim(0, -1)).movedim(-1, 0).contiguous()


class IteratedFiltering:
    """The passes of S starts at once.

    The state has each start's estimate `points` `(S, r)`, its `swarm` `(S, M, r)`, and the `scale`
    `(S, r)` of its steps, which is zero for a coordinate that is held fixed. `variances` are the
    swarm's over the recent passes, in units of their steps.
    """

    name = "iterated filtering"

    def __init__(self, candidates: Candidates, space: Unconstrained, passes: int) -> None:
        assert isinstance(candidates.method, SIR)
        self.candidates, self.filter, self.passes = candidates, candidates.method, passes
        self.space = space.in_dtype(candidates.run.like.dtype)
        self.initial = self.space.by_coordinate(candidates.initial) > 0

    def started(self, points: Tensor, scale: Tensor) -> State:
        swarm = points.to(self.space.like)[:, None].expand(-1, self.filter.particles, -1)
        variances = points.new_zeros(len(points), points.shape[1] + MARKERS)
        return {"points": points, "scale": scale, "swarm": swarm, "variances": variances}

    def step(self, state: State, index: int, stream: RandomStream) -> State:
        """One pass. Over it, an unselected coordinate would move by `scale` times the cooling."""
        cooling = COOLING ** (index / max(1, self.passes - 1))
        reach = (state["scale"] * cooling).to(self.space.like)[:, None]
        swarm = state["swarm"]
        kick = stream.child("initial").normal(index, swarm.shape).to(swarm) * reach * self.initial
        points = torch.nn.functional.pad(swarm + kick, (0, MARKERS))
        steps = torch.nn.functional.pad(reach * ~self.initial, (0, MARKERS), value=1.0)
        experiments = math.prod(self.candidates.record.batch)
        steps = steps / math.sqrt(experiments * len(self.candidates.record))
        likelihood = torch.zeros_like(state["points"][:, 0])
        # The swarm must pass through the experiments of a batch in turn, as they share it.
        for number in range(experiments):
            seed = seed_of(stream, index) + number
            points, mean, terms = self._through(number, points, steps, seed)
            likelihood += terms
        # One pass tells little, as the swarm may descend from a few particles.
        variances = (
            points.var(1).double()
            / torch.nn.functional.pad(reach[:, 0], (0, MARKERS), value=1.0).square()
        )
        variances = variances.nan_to_num(0, 0).lerp(state["variances"], MEMORY)
        unselected = variances[:, -MARKERS:].mean(-1, keepdim=True)
        tight = (variances[:, :-MARKERS] < HELD_TIGHTLY**2 * unselected) & ~self.initial
        tight = tight & (index >= self.passes / 5)
        return {
            "points": mean[:, :-MARKERS].double().where(state["scale"] > 0, state["points"]),
            "scale": state["scale"] * torch.where(tight, SHORTENING, 1),
            "swarm": points[..., :-MARKERS].contiguous(),
            "variances": variances,
            "likelihood": likelihood,
        }

    def _through(self, number: int, points: Tensor, steps: Tensor, seed: int) -> tuple[Tensor, ...]:
        """The swarm after one experiment, its mean, and the perturbed model's log-likelihood."""
        candidates, starts = self.candidates, len(points)
        model = candidates.batched(self.space.values(points[..., :-MARKERS]))
        batch, readings = candidates.record.batch, candidates.readings(1)
        if batch_of(model.prior):  # its own mean, for every start
            own = torch.full((starts,), number, device=points.device)
            model = with_children(model, {"prior": experiments_of(model.prior, batch, own)})
        readings = [_for_starts(each, number, starts) for each in readings]
        method = OnePass(self.filter, self.space, points, steps)
        run = dataclasses.replace(candidates.run, model=model, method=method)
        with run.running():
            engine = Engine(run, Outline.of(readings[0]), seed)
            engine.feed(readings)
        last, stream = engine.state, RandomStream(seed, torch.float64, points.device)
        uniform = functools.partial(stream.uniform, 0)
        ancestors = draw_ancestors(last.log_weights, points.shape[1], "systematic", uniform)
        terms = engine.record.series()["log_likelihood_terms"]
        return (
            take(last.points, ancestors),
            weighted_sum(last.log_weights.exp(), last.points),
            terms.sum(-1),
        )


def _for_starts(reading: Reading, number: int, starts: int) -> Reading:
    """One experiment's reading, for a batch of starts that share its inputs."""
    own = reading.of_experiments(slice(number, number + 1))
    inputs, sd = own.inputs, own.sd
    return own._replace(
        values=own.values.expand(starts, -1, -1).contiguous(),
        inputs=inputs if inputs is None or inputs.ndim == 2 else inputs[0, 0],
        sd=None if sd is None else sd.expand(starts, -1, -1).contiguous(),
    )
