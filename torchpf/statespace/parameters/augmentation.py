"""State augmentation: parameters that differ by particle, so that a filter estimates them."""

from collections.abc import Mapping
from typing import Any

import torch

from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.parameters.extension import extended_parts, find_tensors
from torchpf.statespace.priors import JointPrior, as_prior
from torchpf.support.checks import check_type
from torchpf.support.errors import warn_caller
from torchpf.support.modules import common_format, converted
from torchpf.support.names import element_names


def with_parameters(model: StateSpaceModel, priors: Mapping[str, Any]) -> StateSpaceModel:
    """Append some of a model's parameters to its state, so that any method estimates them.

    Each particle runs the model with its own values, wherever the dynamics or the observation
    model reads the tensors, so the model's code needs no change. A few trial calls check this, and
    a use that cannot be replaced is an error. `model` itself is left as it is.

    Args:
        model: the model to extend.
        priors: the prior of each parameter or buffer, in the order of appending. A key is a name
            from `model.state_dict()`, or the end of one. It must belong to the dynamics or to the
            observation model. A matrix is appended row by row. The keys join the model's `names`.

    Returns:
        The extended model. The parameters stay constant in time.

    Example:
        >>> flow = pf.problems.nile()
        >>> priors = {"observation.cov.variance": torch.distributions.LogNormal(9.5, 1.0)}
        >>> pf.with_parameters(flow, priors).dynamics.state_dim
        2
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type("priors", priors, Mapping, 'a dictionary such as {"forcing": Gaussian(8, 1)}')
    if not priors:
        raise ValueError("priors must name at least one parameter")
    estimated, parts = find_tensors(model, "priors", priors), [model.prior]
    for (key, prior), found in zip(priors.items(), estimated, strict=True):
        try:
            parts.append(as_prior(prior, found.size))
        except ValueError as error:
            message = f"priors[{key!r}] must cover the shape {found.shape} of {found.name}: {error}"
            raise ValueError(message) from None
    if model.device.type != "cpu":  # a law of plain numbers lies on the host
        like = torch.zeros((), dtype=model.dtype, device=model.device)
        parts = [x if common_format(x)[1] == like.device else converted(x, like) for x in parts]
    joint = JointPrior(parts)
    dynamics, observation, unused = extended_parts(model, joint, estimated, in_state=True)
    for name in unused:
        warn_caller(
            f"the model never reads {name}, so its posterior will be its prior. If the model uses "
            "a value that was computed from it beforehand, compute that value in every call"
        )
    names = list(model.names or (f"x{index}" for index in range(model.dynamics.state_dim)))
    for key, found in zip(priors, estimated, strict=True):
        names += element_names(key, found.shape)
    twin = StateSpaceModel(joint, dynamics, observation, names=names, grid=model.grid)
    twin.experiment_parameters = model.experiment_parameters
    return twin
