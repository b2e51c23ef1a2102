"""Writing estimated values into a model, to go on with it."""

from collections.abc import Mapping
from typing import Any

from torchpf.infer.candidates import estimated_tensors
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.parameters.experiments import is_spread
from torchpf.statespace.parameters.replaced import replaced_tensors
from torchpf.support.checks import as_floats


def assign(model: StateSpaceModel, parameters: Mapping[str, Any]) -> None:
    """Write values of its parameters into a model, in place, such as those from `maximize`.

    If a value is refused, the model stays as it was.

    Args:
        model: the model to change.
        parameters: values with keys as in `sample`. One number serves every element of a tensor.

    Example:
        >>> model = pf.problems.nile()
        >>> pf.infer.assign(model, {"observation.cov.variance": 900.0})
        >>> model.observation.cov.variance.item()
        900.0
    """
    checked, replaced = [], {id(each) for each in replaced_tensors(model)}
    for key, target in estimated_tensors(model, "parameters", parameters).items():
        name = f"parameters[{key!r}]"
        value = as_floats(name, parameters[key]).detach()
        if value.shape not in ((), target.shape):
            raise ValueError(f"{name} must have the shape {target.shape}, got {tuple(value.shape)}")
        if not value.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity")
        if is_spread(target) and not (value > 0).all():
            raise ValueError(f"{name} must be positive")
        if any(id(tensor) in replaced for tensor in target.tensors()):
            raise ValueError(
                f"{name} would have no effect, since with_parameters or by_experiment has taken "
                "its place. Give the model from before that call"
            )
        checked += [(tensor, value) for tensor in target.tensors()]
    for tensor, value in checked:
        tensor.detach().copy_(value)
