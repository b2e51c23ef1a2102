"""Maximum likelihood from many starts.

1. Search without derivatives: by iterated filtering with `SIR`, and otherwise by evolution.
2. Take the better starts on by their gradients, if the model has any.
3. Evaluate the best start afresh, since the luck that made it the best is in its last figure.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.infer.candidates import Candidates, estimated_tensors
from torchpf.infer.evidence import Evidence, named, warn_of_approximations, warn_of_likelihood
from torchpf.infer.search.ascent import Ascent
from torchpf.infer.search.climbing import Climbed, Climber, Stage
from torchpf.infer.search.evolution import Evolution, population
from torchpf.infer.search.iterated_filtering import IteratedFiltering
from torchpf.infer.search.profiles import column_of, profile_of
from torchpf.infer.tracking import Tracker
from torchpf.infer.unconstrained import space_and_trials
from torchpf.methods.base import Method
from torchpf.methods.particle.sir import SIR
from torchpf.results.inference.maximum import Maximum
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import as_floats, check_integer, check_number, check_positive
from torchpf.support.errors import AssimilationError, warn_caller
from torchpf.support.files import PathLike

GRADIENT_STEPS = 50
CONTENDING = 5.0  # in log-likelihood, below the best, of a start that may yet overtake it
AGREEMENT = 2.0  # in log-likelihood, of two starts that have found the same maximum


def maximize(
    model: StateSpaceModel,
    record: Observations,
    priors: Mapping[str, Any],
    method: Method,
    *,
    starts: int | Mapping[str, Any] = 8,
    passes: int = 100,
    step_size: float = 0.5,
    gradient_steps: int | None = None,
    discount: float = 0.97,
    replicates: int = 10,
    profile: Sequence[str] = (),
    level: float = 0.95,
    seed: int | None = None,
    logger: Any = None,
    checkpoint: PathLike | None = None,
    compile: bool | str = "auto",
    progress: bool | None = None,
) -> Maximum:
    """Find the values of some parameters that make the record most likely. `model` stays as it is.

    It warns if no second start comes near the best, or if the likelihood is too noisy.

    Args:
        model, record, method: as for `sample`.
        priors: as for `sample`, but they give only the ranges, the starts and the units of a step.
        starts: how many to draw from the priors, or their values `(starts, *shape)` by key.
        passes: over the record, without derivatives.
        step_size: how far the parameters may wander in the first pass, in spreads of their priors.
        gradient_steps: of Fisher scoring, from the better half of the starts, at least two, and any
            within 5 of the best. By default, 50 if the model has gradients, or else none.
        discount: as in `learn.fit`.
        replicates: the runs behind each reported likelihood.
        profile: the numbers to give an interval for, such as "beta" or "gain[0]". Each takes a
            search from 24 more starts, with half the passes.
        level: the confidence of those intervals.
        seed, logger, checkpoint, compile, progress: as for `assimilate`.

    Returns:
        A `Maximum`.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
        >>> priors = {"noise_cov.variance": torch.distributions.LogNormal(7.0, 1.0)}
        >>> best = pf.infer.maximize(model, record, priors, pf.SIR(100), passes=3, gradient_steps=0)
        >>> variance = best.parameters["noise_cov.variance"]
    """
    check_integer("passes", passes, minimum=0)
    check_integer("gradient_steps", gradient_steps or 0, minimum=0)
    check_integer("replicates", replicates, minimum=2)
    check_positive("step_size", step_size)
    check_number("discount", discount, 0, 1)
    check_number("level", level, 0.01, 0.9999)
    estimated = estimated_tensors(model, "priors", priors)
    space, trials = space_and_trials(model, priors, estimated)
    given = starts if isinstance(starts, Mapping) else {}
    count = _count(given, space.shapes) if isinstance(starts, Mapping) else starts
    check_integer("starts", count)
    width = count if type(method) is SIR else count * population(space.size)
    tensors, runs = list(estimated.values()), 2 * passes + replicates
    candidates = Candidates(model, record, method, tensors, trials, width, runs, compile)
    settings: dict[str, Any] = {"task": "maximize", "starts": starts, "passes": passes}
    settings |= {"step_size": step_size, "level": level}
    settings |= {"gradient_steps": gradient_steps, "discount": discount, "replicates": replicates}
    tracker = Tracker(candidates, space, settings, seed, logger, checkpoint, progress)
    climber = Climber(candidates, space, tracker, replicates)
    profile = [profile] if isinstance(profile, str) else list(profile)
    for name in profile:
        column_of(climber, name)
    points = space.points("starts", given, space.draw(tracker.stream.child("starts"), count))
    scale = torch.full_like(points, step_size)
    ascent = _ascent(climber, points, gradient_steps, discount)

    ends = climber.climb(_search(climber, passes), passes, points, scale)
    if not ends.log_likelihood.isfinite().any():
        _refuse_zero_likelihood(climber, ends.points)
    ends = _finished(climber, ascent, ends) if ascent else ends
    best = ends.select(ends.log_likelihood.argmax(0, keepdim=True))
    evidence = Evidence.of(climber.terms(best.points, "likelihood of the best")[:, 0])

    fresh = [best.points.new_tensor([each]) for each in evidence]
    stage = _search(climber, half := max(1, passes // 2))
    origin = Climbed(best.points, scale[:1], *fresh, best.trace)  # type: ignore[call-arg]
    profiles = {name: profile_of(climber, stage, half, origin, name, level) for name in profile}
    values, like = space.values(best.points[0]), candidates.run.like
    warn_of_likelihood(candidates, evidence)
    warn_of_approximations(candidates, values, tracker.seed)
    _warn_of_a_lone_start(ends)
    return Maximum(
        parameters=space.named(values.to(like)),
        log_likelihood=evidence.value,
        standard_error=evidence.standard_error,
        ends=space.named(space.values(ends.points).to(like)),
        end_log_likelihoods=torch.stack([ends.log_likelihood, ends.standard_error], -1),
        trace=ends.trace,
        intervals={name: each.interval for name, each in profiles.items()},
        profiles={name: each.table for name, each in profiles.items()},
        level=level,
        seed=tracker.seed,
        seconds=tracker.seconds(),
    )


def _count(given: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> int:
    tensors = {key: as_floats(f"starts[{key!r}]", value) for key, value in given.items()}
    return max(
        (len(x) for key, x in tensors.items() if x.ndim > len(shapes.get(key, ()))), default=1
    )


def _search(climber: Climber, passes: int) -> Stage:
    candidates, space = climber[:2]
    if type(candidates.method) is SIR and candidates.together:
        return IteratedFiltering(candidates, space, passes)
    return Evolution(candidates, space)


def _ascent(climber: Climber, points: Tensor, steps: int | None, discount: float) -> Ascent | None:
    if steps == 0:
        return None
    ascent = Ascent(climber.candidates, climber.space, steps or GRADIENT_STEPS, discount)
    if (obstacle := ascent.obstacle(points)) is not None and steps is not None:
        raise ValueError(f"gradient_steps needs gradients, but {obstacle}. Set it to 0")
    return None if obstacle else ascent


def _finished(climber: Climber, ascent: Ascent, ends: Climbed) -> Climbed:
    """The better starts, after their gradient steps wherever those have helped."""
    values, order = ends.log_likelihood.sort(descending=True)
    leaders = order[: max(2, len(order) // 2, int((values >= values[0] - CONTENDING).sum()))]
    before = ends.select(leaders)
    after = climber.climb(ascent, ascent.steps, before.points, before.scale)
    helped = after.log_likelihood > before.log_likelihood
    fields = [
        x.index_copy(0, leaders[helped], y[helped])
        for x, y in zip(ends[:4], after[:4], strict=True)
    ]
    later = after.trace.new_full((len(ends.points), ascent.steps), math.nan)
    trace = torch.cat([ends.trace, later.index_copy(0, leaders, after.trace)], 1)
    return Climbed(*fields, trace)  # type: ignore[call-arg]


def _refuse_zero_likelihood(climber: Climber, points: Tensor) -> None:
    candidates = climber.candidates
    terms = candidates.terms(climber.space.values(points).repeat(2, 1), 0)
    raise AssimilationError(
        "the likelihood is still zero at every start, because of "
        f"{named(candidates.record, Evidence.of(terms).impossible)}. Check the values, or try "
        "other starts, more particles, or errors with heavier tails"
    )


def _warn_of_a_lone_start(ends: Climbed) -> None:
    if len(ends.points) < 2:
        return
    values, order = ends.log_likelihood.sort(descending=True)
    errors = ends.standard_error[order[:2]].nan_to_num(0, 0)
    if (gap := float(values[0] - values[1])) > AGREEMENT + 2 * float(errors.norm()):
        warn_caller(
            f"the best start is {gap:.3g} above the next in log-likelihood, so there may be a "
            "higher maximum still. Try more starts or passes"
        )
