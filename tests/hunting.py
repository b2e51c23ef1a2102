"""What the tests on random models share: every method is right, or warns, or refuses.

HUNT=100 runs a hundred times as many draws. A draw depends on its number alone.
"""

import os
import warnings

import numpy as np
import pytest
import torch
from oracles import SIGMAS

import torchpf as pf

DRAWS = 12 * int(os.environ.get("HUNT", 1))
COUNTS = "parent_ess", "ancestor_ess", "guide_ess"


def each_draw(*found, missed=None):
    """The first draws, and later ones on which a larger hunt has `found` a fault.

    `missed` gives the cause for each draw that is known to fail. docs/warnings.md counts them.
    """
    marks = {number: pytest.mark.xfail(reason=cause) for number, cause in (missed or {}).items()}
    numbers = sorted({*range(DRAWS), *found})
    return pytest.mark.parametrize(
        "number", [pytest.param(n, marks=marks.get(n, ())) for n in numbers]
    )


def is_ordinary(number):
    return number % 4 == 0


def attempt(model, observations, method, seed):
    """The result, or None if the method warned or refused, and what it said."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", pf.AssimilationWarning)
        try:
            result = pf.assimilate(model, observations, method, seed=seed)
        except (ValueError, pf.AssimilationError) as error:
            return None, str(error)
    said = [str(each.message) for each in said if each.category is pf.AssimilationWarning]
    return (None if said else result), " ".join(said)


def effective_sizes(method, result):
    """`(T,)`: the fewest independent draws that have stood behind an estimate so far."""
    if result.ess is None:
        return np.full(len(result.steps), getattr(method, "particles", np.inf))
    counts = [result.diagnostics[name] for name in COUNTS if name in result.diagnostics]
    return np.minimum.accumulate(torch.stack([result.ess, *counts]).amin(0).double().numpy())


def faults(
    method, result, exact, mean_bias, variance_bias, likelihood_bias, kurtosis=3.0, core=None
):
    """How a result is further from `exact` than its Monte Carlo error and the biases allow.

    The biases are in standard deviations, in the log of the variance, and in the log-likelihood.
    The variance may be as small as `core`, that of the posterior without its farthest outliers.
    """
    sizes = effective_sizes(method, result)[:, None]
    mean, variance = result.mean.double().numpy(), result.variance.double().numpy()
    # A component that is known exactly must have half its digits right.
    floor = torch.finfo(result.mean.dtype).eps * exact.mean**2 + 1e-300
    floor = np.where(exact.variance > 0, 0, floor)
    wanted, given = exact.variance + floor, variance + floor + 1e-300
    errors = {
        "mean": (
            np.abs(mean - exact.mean) / np.sqrt(wanted),
            mean_bias + SIGMAS / np.sqrt(sizes) + (floor > 0),
        ),
        "variance": (
            np.abs(np.log(given / np.clip(given, wanted if core is None else core, wanted))),
            variance_bias + SIGMAS * np.sqrt((kurtosis - 1) / sizes) + (floor > 0),
        ),
    }
    if result.log_likelihood is not None:
        errors["log-likelihood"] = (
            np.abs(float(result.log_likelihood) - exact.log_likelihood),
            likelihood_bias + SIGMAS * np.sqrt((exact.mean.size / sizes).mean()),
        )
    for name, (error, allowed) in errors.items():
        error, allowed = (np.ravel(each) for each in np.broadcast_arrays(error, allowed))
        if not (error <= allowed).all():
            worst = np.argmax(np.nan_to_num(error / allowed, nan=np.inf))
            yield f"{name} is off by {error[worst]:.3g}, allowed {allowed[worst]:.3g}"


def hunt(number, model, observations, methods, judge):
    """Run `methods` by name. `judge(method, result)` lists what is wrong with a result."""
    found = []
    for name, method in methods.items():
        result, said = attempt(model, observations, method, number)
        if result is not None:
            found += [f"{name}: {fault}" for fault in judge(method, result)]
        elif is_ordinary(number):
            found.append(f"{name} on an ordinary draw: {said}")
    assert not found, "\n".join(found)
