"""Parameters that are known, or fitted, but differ between the experiments of a batch."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.parameters.extended import SPREADS
from torchpf.statespace.parameters.extension import extended_parts, find_tensors, trial_law
from torchpf.statespace.parameters.substitution import Estimated
from torchpf.statespace.parameters.table import ParameterTable
from torchpf.support.checks import as_floats, check_type
from torchpf.support.errors import warn_caller


def by_experiment(model: StateSpaceModel, values: Mapping[str, Any]) -> StateSpaceModel:
    """Give each experiment of a batch its own values of some parameters.

    As in `with_parameters`, the model's code needs no change, and `model` is left as it is. But
    the state stays the same size, and nothing is estimated by the filter.

    Args:
        model: the model of one experiment.
        values: for each parameter or buffer, named as for `with_parameters`, its values
            `(*batch, *shape)`. `learn.fit` fits those that are an `nn.Parameter`, in place. It also
            fits the model's other parameters, for the whole batch, unless they are frozen.

    Returns:
        The model of the whole batch.

    Example:
        >>> model = pf.by_experiment(pf.problems.nile(), {"observation.cov.variance": [1e3, 1e4]})
        >>> pf.simulate(model, [1, 2, 3], batch=2, seed=0).truth.shape
        torch.Size([2, 3, 1])
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type("values", values, Mapping, 'a dictionary such as {"rate": [0.1, 0.3]}')
    if not values:
        raise ValueError("values must name at least one parameter")
    if model.experiment_parameters is not None:
        raise ValueError("model is from by_experiment already: name all the parameters in one call")
    estimated = find_tensors(model, "values", values)
    batches = {key: _batch(key, values[key], x) for key, x in zip(values, estimated, strict=True)}
    if len(set(batches.values())) > 1:
        raise ValueError(f"values must all be for one batch, but are for {batches}")
    table = ParameterTable(values, next(iter(batches.values())))
    table.spreads = tuple(place for place, each in enumerate(estimated) if is_spread(each))
    for place in table.spreads:
        if not (table.tensors()[place] > 0).all():
            raise ValueError(f"values[{list(values)[place]!r}] must be positive")
    count = math.prod(table.batch)
    rows = torch.cat([x.detach().cpu().double().reshape(count, -1) for x in table.tensors()], 1)
    trials = trial_law(model, rows)
    dynamics, observation, unused = extended_parts(model, trials, estimated, in_state=False)
    for name in unused:
        warn_caller(
            f"the model never reads {name}, so its values by experiment have no effect. If the "
            "model uses a value that was computed from it beforehand, compute that in every call"
        )
    twin = StateSpaceModel(model.prior, dynamics, observation, names=model.names, grid=model.grid)
    twin.experiment_parameters = table
    twin.unify_dtype_and_device()
    return twin


def _batch(key: str, value: Any, tensor: Estimated) -> tuple[int, ...]:
    numbers = as_floats(f"values[{key!r}]", value)
    axes = numbers.ndim - len(tensor.shape)
    if axes < 1 or numbers.shape[axes:] != tensor.shape or numbers.numel() == 0:
        shape = ", ".join(map(str, ("*batch", *tensor.shape)))
        raise ValueError(
            f"values[{key!r}] must have the shape ({shape}), got {tuple(numbers.shape)}"
        )
    if not numbers.isfinite().all():
        raise ValueError(f"values[{key!r}] holds NaN or infinity")
    return tuple(numbers.shape[:axes])


def is_spread(tensor: Estimated) -> bool:
    return len(tensor.shape) < 2 and any(
        isinstance(holder, kind) and name == attribute
        for holder, name in tensor.holders
        for kind, attribute in SPREADS
    )
