"""The last stretch of the search: Fisher scoring on the discounted gradient of the log-likelihood.

1. Give each observation its own copy of the parameters, so that one backward pass yields the share
   of the gradient that arises there.
2. The spread of those shares estimates the Fisher information, which is the curvature.
3. Take a part of the Newton step. So a long narrow ridge is no harder than a round hill.
4. If the likelihood then falls by more than its noise explains, go half of the way back.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.infer.candidates import Candidates
from torchpf.infer.tracking import State, seed_of
from torchpf.infer.unconstrained import Unconstrained
from torchpf.numerics.random import RandomStream
from torchpf.run.preparation import PreparedRun
from torchpf.statespace.data.readings import model_steps
from torchpf.support.memory import device_memory

RATE = 0.6  # the first step's share of a Newton step. It falls to zero, to average out the noise
LONGEST = 4.0  # Newton step, in standard errors of the estimate
MEMORY = 0.7  # of the information, from step to step
NOISE_RUNS = 8
KEPT = 60  # about so many copies of the ensemble for each observation, in autograd's graph


class Ascent:
    """The state has `points` `(S, r)` and their `information` `(S, r, r)`.

    `safe` are the last points that were no fall, `level` is their log-likelihood, and `noise` its
    standard deviation.
    """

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
        eager = dataclasses.replace(self.run, compiler=Compiler(False))
        try:
            self.shares(eager, points[:1], 0, min(2, len(candidates.record)))
        except (ValueError, RuntimeError) as error:
            return str(error).split(". ")[0]
        return None

    def started(self, points: Tensor, scale: Tensor) -> State:
        state = {"points": points, "scale": scale, "safe": points}
        level = torch.full_like(points[:, 0], -math.inf)
        return state | {"level": level, "information": torch.zeros_like(points).diag_embed()}

    def step(self, state: State, index: int, stream: RandomStream) -> State:
        points, seed, length = state["points"], seed_of(stream, index), len(self.candidates.record)
        noise = state["noise"] if index else self._noise(points, seed_of(stream.child("noise"), 0))
        parts = enumerate(points.split(min(self.width, self.candidates.width)))
        found = [self.shares(self.run, part, seed + n, length) for n, part in parts]
        likelihood, shares = (torch.cat(each) for each in zip(*found, strict=True))
        latest = fisher_information(shares)
        sound = (likelihood > state["level"] - 1 - 4 * noise) & latest.isfinite().flatten(1).all(1)
        information = latest.lerp(state["information"], MEMORY if index else 0.0)
        information = information.where(sound[:, None, None], 2 * state["information"])
        gradient = shares.sum((1, 2)).where(sound[:, None], 0)
        rate = RATE * (1 + math.cos(math.pi * index / self.steps)) / 2
        onward = points + rate * newton_step(information, gradient)
        return state | {
            "points": onward.where(sound[:, None], (points + state["safe"]) / 2),
            "safe": points.where(sound[:, None], state["safe"]),
            "level": likelihood.where(sound, state["level"] - noise),  # in case it was luck
            "noise": noise,
            "information": information,
            "likelihood": likelihood,
        }

    def _noise(self, points: Tensor, seed: int) -> Tensor:
        values = self.space.values(points).repeat(NOISE_RUNS, 1)
        runs = self.candidates.log_likelihoods(values, seed).view(NOISE_RUNS, -1)
        return runs.std(0).nan_to_num(math.inf)

    def shares(
        self, run: PreparedRun, points: Tensor, seed: int, length: int
    ) -> tuple[Tensor, Tensor]:
        """The log-likelihoods `(S,)`, and their gradients `(S, experiments, 1 + length, r)`.

        The first share is that of the model's prior.
        """
        batch, values = self.candidates.record.batch, self.space.values
        with torch.inference_mode(False), torch.enable_grad():
            points = points.detach().clone()
            copies = points[:, None].repeat(length, 1, math.prod(batch), 1).requires_grad_()
            own = values(copies).reshape(length, len(points), *batch, -1)
            terms = self.candidates.one_batch(run, values(points.requires_grad_()), seed, own)
            totals = terms.flatten(1).sum(1)
            first, later = torch.autograd.grad(
                totals.sum(), [points, copies], materialize_grads=True
            )
        first = first[:, None].expand_as(later[0]) / math.prod(batch)
        return totals.detach(), torch.cat([first[None], later]).movedim(0, 2)


def fisher_information(shares: Tensor) -> Tensor:
    """`(S, r, r)`: the covariance of the sum of `shares` `(S, experiments, T, r)`.

    Neighbours in time are correlated, so it comes from the sums over all windows of a few of them.
    """
    window = math.ceil(shares.shape[2] ** (1 / 3))
    padded = torch.nn.functional.pad(shares, (0, 0, window - 1, window - 1))
    sums = padded.unfold(2, window, 1).sum(-1).flatten(1, 2)
    return sums.mT @ sums / window


def newton_step(information: Tensor, gradient: Tensor) -> Tensor:
    """`(S, r)`. Where the record says little, the priors' spread limits it."""
    curvatures, axes = torch.linalg.eigh(information)
    along = (gradient[:, None] @ axes)[:, 0]
    newton = along / (1 + curvatures.clamp_min(0))
    length = (newton * along).sum(-1, keepdim=True).sqrt()
    return (axes @ (newton * (LONGEST / length).clamp_max(1))[..., None])[..., 0]
