"""The last stretch of the search: Adam on the discounted gradient of the log-likelihood."""

import dataclasses
import math

import torch
from torch import Tensor

from torchpf.infer.candidates import Candidates
from torchpf.infer.tracking import State, seed_of
from torchpf.infer.unconstrained import Unconstrained
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.readings import model_steps
from torchpf.support.memory import device_memory

RATE = 0.1  # the longest step, over the `scale` that the first search has come to
MOMENTUM, MEMORY = 0.8, 0.95  # of the gradient and of its square
KEPT = 60  # about so many copies of the ensemble for each observation, in autograd's graph


class Ascent:
    """The state has `points` and their `scale` `(S, r)`, and Adam's two moments."""

    name = "gradients"

    def __init__(
        self, candidates: Candidates, space: Unconstrained, steps: int, discount: float
    ) -> None:
        self.candidates, self.space, self.steps = candidates, space, steps
        changes = {"differentiable": True, "discount": discount, "adjoint": True}
        self.run = dataclasses.replace(candidates.run, **changes)  # type: ignore[arg-type]
        record, like = candidates.record, candidates.run.like
        replays = not candidates.model.dynamics.random and candidates.method.ensemble_size() > 1
        kept = len(record) if replays else model_steps(record, candidates.model.dynamics.dt)[-1]
        each = KEPT * max(kept, len(record)) * candidates.run.ensemble_numbers(record.batch)
        self.width = int(device_memory(like.device) / 2 / (each * like.element_size()))

    def obstacle(self, points: Tensor) -> str | None:
        """Why there is no gradient, from a try on the first observations, or None."""
        candidates = self.candidates
        if not (candidates.together and candidates.method.capabilities().differentiable):
            return "this model and method give none for a batch of parameters"
        if not self.width:
            return "their graph would not fit in memory"
        try:
            self._gradient(points[:1], 0, observations=2)
        except (ValueError, RuntimeError) as error:
            return str(error).split(". ")[0]
        return None

    def started(self, points: Tensor, scale: Tensor) -> State:
        return {"points": points, "scale": scale, "mean": 0 * points, "square": 0 * points}

    def step(self, state: State, index: int, stream: RandomStream) -> State:
        parts = enumerate(state["points"].split(min(self.width, self.candidates.width)))
        found = [self._gradient(points, seed_of(stream, index) + n) for n, points in parts]
        likelihood, gradient = (torch.cat(each) for each in zip(*found, strict=True))
        gradient = gradient.where(gradient.isfinite().all(-1, keepdim=True), 0)
        mean = gradient.lerp(state["mean"], MOMENTUM)
        square = gradient.square().lerp(state["square"], MEMORY)
        count = index + 1
        direction = mean / (1 - MOMENTUM**count) / (square / (1 - MEMORY**count)).sqrt()
        rate = RATE * min(1.0, count / 5) * (1 + math.cos(math.pi * index / self.steps)) / 2
        points = state["points"] + rate * state["scale"] * direction.nan_to_num(0, 0, 0)
        return state | {"points": points, "mean": mean, "square": square, "likelihood": likelihood}

    def _gradient(
        self, points: Tensor, seed: int, observations: int | None = None
    ) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            points = points.detach().clone().requires_grad_()
            terms = self.candidates.one_batch(
                self.run, self.space.values(points), seed, observations
            )
            totals = terms.flatten(1).sum(1)
            (gradient,) = torch.autograd.grad(totals.sum(), points)
        return totals.detach(), gradient
