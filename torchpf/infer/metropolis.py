"""Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010), on a batch of chains.

1. Propose parameters for each chain (`proposals.py`).
2. Run the filter once, with the chains as its experiments, for their likelihoods.
3. Accept with the ratio of likelihood times prior. A chain keeps its estimate until it moves.

A particle filter's likelihood is unbiased, so the chains converge to the exact posterior with any
number of particles. The proposal is tuned in the warm-up only, whose draws are dropped.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpf.infer.candidates import Candidates, estimated_tensors
from torchpf.infer.evidence import (
    TOO_NOISY,
    Evidence,
    more_particles,
    named,
    warn_of_approximations,
)
from torchpf.infer.proposals import Proposal
from torchpf.infer.tracking import State, Tracker, seed_of
from torchpf.infer.unconstrained import Unconstrained, space_and_trials
from torchpf.methods.base import Method
from torchpf.results.inference.convergence import convergence_of
from torchpf.results.inference.posterior import Posterior
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_integer, check_type
from torchpf.support.errors import AssimilationError, warn_caller
from torchpf.support.files import PathLike
from torchpf.support.names import by_element

TRIES = 8  # draws from the priors for each chain, which starts at the best
REFIT_EVERY = 10
FAR_BEHIND = 10.0  # in log-density, beyond what chains of one posterior differ by
NOISE_RUNS = 48  # to measure the likelihood's standard deviation
LARGEST_R_HAT, FEWEST_DRAWS, LEAST_ACCEPTANCE = 1.05, 100, 0.03


def sample(
    model: StateSpaceModel,
    record: Observations,
    priors: Mapping[str, Any],
    method: Method,
    *,
    chains: int = 8,
    draws: int = 1000,
    warmup: int | None = None,
    start: Mapping[str, Any] | None = None,
    seed: int | None = None,
    logger: Any = None,
    checkpoint: PathLike | None = None,
    compile: bool | str = "auto",
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior of some of a model's parameters. `model` is left as it is.

    It warns if the chains disagree or mix poorly, or if the likelihood is too noisy.

    Args:
        model: its parameters are tensors: those of its modules, or its covariances.
        record: the `Observations`. The experiments of a batch share the parameters.
        priors: a torch distribution for each parameter, whose support is its range. A key is a name
            from `model.state_dict()`, or the end of one. A law of one number is the prior of each
            element of a tensor, and the elements still differ.
        method: any that gives a likelihood. With a particle filter that is exact, so is the
            posterior.
        chains, draws: how many chains, and how many draws of each to keep. On a small model, 32
            chains take hardly longer than 8.
        warmup: the iterations before those. By default half as many, and at least 100.
        start: first values `(*shape)` or `(chains, *shape)` of some parameters, such as those from
            `maximize`. By default each chain starts at the best of a few draws from the priors.
        seed, logger, checkpoint, compile, progress: as for `assimilate`. With the same `warmup`, a
            checkpoint also serves to go on to more `draws`.

    Returns:
        A `Posterior`.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
        >>> priors = {"noise_cov.variance": torch.distributions.LogNormal(7.0, 1.0)}
        >>> posterior = pf.infer.sample(model, record, priors, pf.SIR(100), draws=10, warmup=10)
        >>> table = posterior.summary()  # a first look; take 1000 draws
    """
    check_integer("chains", chains)
    check_integer("draws", draws)
    warmup = max(100, draws // 2) if warmup is None else warmup
    check_integer("warmup", warmup, minimum=0)
    check_type("start", {} if start is None else start, Mapping, "a dictionary of values")
    estimated = estimated_tensors(model, "priors", priors)
    space, trials = space_and_trials(model, priors, estimated)
    space.points("start", start or {}, trials.new_zeros(chains, space.size))  # checks them
    tensors, runs = list(estimated.values()), warmup + draws
    candidates = Candidates(model, record, method, tensors, trials, chains, runs, compile)
    settings = {"task": "sample", "chains": chains, "warmup": warmup, "start": dict(start or {})}
    tracker = Tracker(candidates, space, settings, seed, logger, checkpoint, progress)
    sampler = Chains(candidates, space, tracker, chains, warmup)

    state = tracker.loop("starting", 1, lambda *_: sampler.started(start or {}), {})
    state = tracker.loop("warm-up", warmup, sampler.warm, state | _empty(state, warmup))
    state = tracker.loop("sampling", draws, sampler.keep, state | _empty(state, draws))
    values = space.values(state["history"][:draws]).transpose(0, 1).to(candidates.run.like)
    last = state["history"][draws - 1]
    posterior = Posterior(
        samples=space.named(values),
        log_likelihood=state["likelihoods"][:draws].mT.clone(),
        accepted=state["accepted"][:draws].mT.clone(),
        likelihood_sd=sampler.noise(last, "noise at the end"),
        seed=tracker.seed,
        seconds=tracker.seconds(),
    )
    _warn_of_poor_chains(posterior, method)
    warn_of_approximations(candidates, space.values(last[0]), tracker.seed)
    return posterior


def _empty(state: State, count: int) -> State:
    """Room for so many iterations."""
    points = state["points"]
    numbers = points.new_zeros(count, len(points))
    history = {"history": points.new_zeros(count, *points.shape), "likelihoods": numbers}
    return history | {"accepted": numbers.bool(), "jumped": numbers.bool()}


class Chains:
    """The steps of the sampler, on a state that a checkpoint can hold.

    That has the `points` `(C, r)` with their `likelihood` and `prior` `(C,)`, the `proposal`, the
    likelihood's `noise`, and a row for each iteration so far in the tensors of `_empty`.
    """

    def __init__(
        self,
        candidates: Candidates,
        space: Unconstrained,
        tracker: Tracker,
        count: int,
        warmup: int,
    ) -> None:
        self.candidates, self.space, self.tracker = candidates, space, tracker
        self.count, self.warmup, self.stream = count, warmup, tracker.stream

    def started(self, start: Mapping[str, Any]) -> State:
        stream, space = self.stream.child("start"), self.space
        points = space.points("start", start, space.draw(stream.at(0), self.count))
        likelihood = torch.full_like(points[:, 0], -math.inf)
        for attempt in range(8 * TRIES):
            tried = space.points("start", start, space.draw(stream.at(attempt), self.count))
            terms = self.candidates.terms(space.values(tried), seed_of(stream, attempt))
            found = terms.flatten(1).sum(1)
            better = found + space.log_prior(tried) > likelihood + space.log_prior(points)
            points, likelihood = (
                tried.where(better[:, None], points),
                found.where(better, likelihood),
            )
            fixed = start.keys() == space.charts.keys()
            if (fixed or attempt >= TRIES - 1) and likelihood.isfinite().all():
                break
        if not likelihood.isfinite().any():
            raise AssimilationError(
                f"the likelihood is zero at all {8 * TRIES * self.count} starts that were tried, "
                f"because of {named(self.candidates.record, Evidence.of(terms).impossible)}. Give "
                "start=, narrower priors, more particles, or errors with heavier tails"
            )
        state = {"points": points, "likelihood": likelihood, "prior": space.log_prior(points)}
        _rescue(state, likelihood, math.inf)
        return state | {"proposal": list(Proposal.first(points)), "noise": 0.5}

    def keep(self, state: State, index: int) -> State:
        if index == len(state["history"]):  # the checkpoint was of fewer draws
            state |= {name: torch.cat([state[name], x]) for name, x in _empty(state, index).items()}
        self._move(state, index, "sampling")
        return state

    def warm(self, state: State, index: int) -> State:
        """Tune the steps throughout. Try jumps in the second half, and then give them a share."""
        acceptance, done = self._move(state, index, "warm-up"), index + 1
        proposal, stepped = Proposal(*state["proposal"]), ~state["jumped"][index]
        if stepped.any():
            gain = min(0.3, (0.3 * int(stepped.sum()) / done) ** 0.5, 0.05 * self.count)
            proposal = proposal.resized(float(acceptance[stepped].mean()), state["noise"], gain)
        if done % REFIT_EVERY == 0:
            recent = slice(max(done // 2, state.get("rescued", 0)), done)
            points, moves = state["history"][recent].flatten(0, 1), state["accepted"][recent].sum()
            proposal = proposal.fitted(points, int(moves) + self.count - 1)
        if done in (self.warmup // 4, self.warmup // 2) and done >= 2 * REFIT_EVERY:
            recent = slice(done - REFIT_EVERY, done)
            density = state["likelihoods"][recent] + self.space.log_prior(state["history"][recent])
            if _rescue(state, density.mean(0), FAR_BEHIND + 2 * self.space.size):
                state["rescued"] = done
            state["noise"] = self.noise(state["points"], f"noise at {done}")
            proposal = proposal._replace(jumps=0.5 * (done == self.warmup // 2))
        if done == self.warmup and proposal.jumps:
            first = 3 * done // 4
            moves = state["history"][first - 1 : done].diff(dim=0)
            proposal = proposal.shared_out(moves, state["jumped"][first:done])
        return state | {"proposal": list(proposal)}

    def _move(self, state: State, index: int, phase: str) -> Tensor:
        """One iteration of every chain. Returns the probabilities `(C,)` of acceptance."""
        stream, space = self.stream.child(phase), self.space
        points, log_ratio, jumped = Proposal(*state["proposal"]).draw(
            state["points"], stream, index
        )
        likelihood = self.candidates.log_likelihoods(space.values(points), seed_of(stream, index))
        new = {"points": points, "likelihood": likelihood, "prior": space.log_prior(points)}
        log_ratio = log_ratio + (likelihood - state["likelihood"]) + (new["prior"] - state["prior"])
        acceptance = log_ratio.clamp_max(0).exp().nan_to_num(0)
        accepted = stream.child("acceptance").uniform(index, (self.count,)) < acceptance
        for name, value in new.items():
            state[name] = value.where(accepted.view(-1, *[1] * (value.ndim - 1)), state[name])
        state["history"][index], state["likelihoods"][index] = state["points"], state["likelihood"]
        state["accepted"][index], state["jumped"][index] = accepted, jumped
        curves = {"log_likelihood": state["likelihood"], "acceptance": acceptance.mean()}
        self.tracker.log("sample", state["points"], **curves)
        return acceptance

    def noise(self, points: Tensor, name: str) -> float:
        """The log-likelihood's standard deviation at the points, from runs of their own."""
        stream, values = self.stream.child(name), self.space.values(points)
        count = min(16, max(4, math.ceil(NOISE_RUNS / self.count)))
        runs = [self.candidates.log_likelihoods(values, seed_of(stream, n)) for n in range(count)]
        totals = torch.stack(runs)
        if totals.isinf().float().mean() > 0.5:
            return math.inf
        totals = totals.masked_fill(totals.isinf(), math.nan)
        squares = (totals - totals.nanmean(0)).square().nanmean()
        return math.sqrt(float(squares) * count / (count - 1))


def _rescue(state: State, density: Tensor, gap: float) -> bool:
    """Put the chains whose log-`density` is far under the best's at the places of the others."""
    behind = ~(density > density.max() - gap)
    if not behind.any():
        return False
    ahead, own = (~behind).nonzero()[:, 0], torch.arange(len(behind), device=behind.device)
    source = ahead[own % len(ahead)].where(behind, own)
    state |= {name: state[name][source] for name in ("points", "likelihood", "prior")}
    return True


def _warn_of_poor_chains(posterior: Posterior, method: Method) -> None:
    table = {name: convergence_of(x) for name, x in by_element(posterior.samples, 2).items()}
    noise = posterior.likelihood_sd
    if noise > TOO_NOISY:
        warn_caller(
            f"the log-likelihood has a standard deviation of {noise:.2g}, so the chains stick "
            f"where it came out high. Near 1 is best. {more_particles(method, noise)}"
        )
    troubles = []
    worst = max(table, key=lambda name: table[name].r_hat)
    if table[worst].r_hat > LARGEST_R_HAT:
        troubles.append(f"R-hat of {worst} is {table[worst].r_hat:.3g}, over {LARGEST_R_HAT}")
    worst = min(table, key=lambda name: table[name].effective_draws)
    if (fewest := table[worst].effective_draws) < FEWEST_DRAWS:
        troubles.append(f"{worst} has {fewest:.0f} effective draws, under {FEWEST_DRAWS}")
    if (least := float(posterior.acceptance.min())) < LEAST_ACCEPTANCE:
        troubles.append(f"a chain accepted only {least:.1%} of its moves")
    if troubles:
        warn_caller(
            f"the draws may not describe the posterior: {'; '.join(troubles)}. Try more chains, "
            "which cost little, more draws and warmup, or a start near the maximum. If the chains "
            "still differ, look for several modes"
        )
