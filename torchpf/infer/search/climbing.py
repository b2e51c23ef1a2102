"""The stages of a search, each from many starts at once, and the likelihood where they end."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchpf.infer.candidates import Candidates
from torchpf.infer.evidence import mean_likelihood
from torchpf.infer.tracking import State, Tracker, seed_of
from torchpf.infer.unconstrained import Unconstrained
from torchpf.numerics.random import RandomStream


class Stage(Protocol):
    name: str

    def started(self, points: Tensor, scale: Tensor) -> State: ...

    def step(self, state: State, index: int, stream: RandomStream) -> State: ...


class Climbed(NamedTuple):
    points: Tensor  # (S, r)
    scale: Tensor  # (S, r): of the moves that suit each coordinate
    log_likelihood: Tensor  # (S,), from runs of its own
    standard_error: Tensor  # (S,)
    trace: Tensor  # (S, passes): the log-likelihood as the stage met it

    def select(self, rows: Tensor) -> "Climbed":
        return Climbed(*(each[rows] for each in self))


class Climber(NamedTuple):
    candidates: Candidates
    space: Unconstrained
    tracker: Tracker
    replicates: int

    def climb(
        self, stage: Stage, count: int, points: Tensor, scale: Tensor, task: str = ""
    ) -> Climbed:
        """`count` passes from `points` `(S, r)`. The `task` tells it from others of this stage."""
        name = f"{task}{stage.name}"
        stream = self.tracker.stream.child(name)

        def step(state: State, index: int) -> State:
            trace, state = state["trace"], stage.step(state, index, stream)
            trace[:, index] = state["likelihood"]
            if not task:
                best = state["likelihood"].argmax(0, keepdim=True)
                self.tracker.log(
                    "maximize", state["points"][best], log_likelihood=trace[best, index]
                )
            return state | {"trace": trace}

        first = stage.started(points, scale) | {"trace": points.new_zeros(len(points), count)}
        state = self.tracker.loop(name, count, step, first)
        value, error = mean_likelihood(self.terms(state["points"], f"{name}: likelihood").sum(-1))
        value, error = value.view(len(points), -1), error.view(len(points), -1)
        return Climbed(
            state["points"], state["scale"], value.sum(1), error.norm(dim=1), state["trace"]
        )

    def terms(self, points: Tensor, name: str) -> Tensor:
        """`(replicates, S, *batch, T)`, from runs that no choice has depended on."""
        values = self.space.values(points).repeat(self.replicates, 1).split(self.candidates.width)
        stream = self.tracker.stream.child(name)

        def step(state: State, index: int) -> State:
            return {
                "terms": [
                    *state["terms"],
                    self.candidates.terms(values[index], seed_of(stream, index)),
                ]
            }

        terms = torch.cat(self.tracker.loop(name, len(values), step, {"terms": []})["terms"])
        return terms.unflatten(0, (self.replicates, -1))
