"""Densities of `torch.distributions` objects (laws), with invalid parameters and values masked.

Torch's validation raises for a whole ensemble if one particle is invalid. Without it, a formula
goes on giving numbers for invalid parameters and beyond the support. These functions make the same
checks as masks, without synchronising with the device.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    Uniform,
    constraints,
    transform_to,
)
from torch.distributions.utils import lazy_property
from torch.overrides import TorchFunctionMode

from torchpf.compilation.compiler import constant_result
from torchpf.numerics.masks import can_look_at, surely_all, surely_no_nan

ROUNDING = 1e-4  # allowed in sums to one and in symmetry; torch's 1e-6 is too tight for float32
DEPENDENT = type(constraints.dependent)  # a constraint that cannot be checked


def parameter_checks(law: Distribution) -> Iterator[tuple[str, Tensor]]:
    """The name of each parameter, also of nested laws, and where in the batch it is valid."""
    for name, constraint, value in _own_parameters(law):
        valid = _satisfies(constraint, value.detach())
        yield f"{name} of {type(law).__name__}", _reduced_to(law.batch_shape, valid)
    for part in list(vars(law).values()):
        if isinstance(part, Distribution):
            for name, valid in parameter_checks(part):
                yield name, _reduced_to(law.batch_shape, valid)


def _own_parameters(law: Distribution) -> Iterator[tuple[str, Any, Tensor]]:
    if type(law) is Uniform:  # for which older versions of torch declare nothing
        yield "low", constraints.less_than(law.high), law.low
        return
    declared = type(law).arg_constraints is not Distribution.arg_constraints
    for name, constraint in (law.arg_constraints if declared else {}).items():
        # Of alternatives such as probs and logits, only the one that was given counts.
        unused = name not in vars(law) and _is_lazy(type(law), name)
        if unused or isinstance(constraint, DEPENDENT):
            continue
        if isinstance(value := getattr(law, name, None), Tensor):
            yield name, constraint, value


def surely_valid(law: Distribution) -> bool:
    """Whether `valid_parameters` is true everywhere, if that can be seen at once."""
    parts = (each for each in vars(law).values() if isinstance(each, Distribution))
    own = (_surely_satisfies(constraint, value) for _, constraint, value in _own_parameters(law))
    return all(own) and all(map(surely_valid, parts))


def _surely_satisfies(constraint: Any, value: Tensor) -> bool:
    if constraint is constraints.real:
        return surely_no_nan(value)
    if constraint is constraints.positive and value.numel():
        return can_look_at(value) and value.min().item() > 0
    return surely_all(_satisfies(constraint, value.detach()))


def valid_parameters(law: Distribution) -> Tensor | None:
    """Where all parameters are valid, in the batch shape. None if no constraint is declared."""
    combined = None
    for _, valid in parameter_checks(law):
        combined = valid if combined is None else combined & valid
    return combined


def log_density(law: Distribution, values: Tensor) -> Tensor:
    """`law.log_prob(values)`, but -inf with a zero gradient at NaN and beyond the support."""
    if isinstance(law, Independent):
        terms, count = log_density(law.base_dist, values), law.reinterpreted_batch_ndims
        return terms.flatten(-count).sum(-1) if count else terms
    if isinstance(law, MixtureSameFamily) and type(law).log_prob is MixtureSameFamily.log_prob:
        # A value may lie in the support of only some components.
        terms = log_density(law.component_distribution, values.unsqueeze(-1 - len(law.event_shape)))
        terms = terms + law.mixture_distribution.logits.log_softmax(-1)
        nowhere = (terms == -torch.inf).all(-1)
        return (
            terms.masked_fill(nowhere[..., None], 0).logsumexp(-1).masked_fill(nowhere, -torch.inf)
        )
    inside = _in_support(law, values)
    if surely_all(inside):
        return law.log_prob(values)
    whole = inside[(..., *[None] * len(law.event_shape))]
    log_prob = law.log_prob(torch.where(whole, values, _supported_value(law, values).detach()))
    return log_prob.masked_fill(~inside, -torch.inf)


def map_law_tensors(value: Any, function: Callable[[Tensor], Tensor], seen: dict[int, Any]) -> Any:
    """A copy of a law, with `function` applied to its tensors and to those of its parts.

    Pass an empty `seen`. It holds the copies made, as a transform and its inverse form a cycle.
    """
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(map_law_tensors(each, function, seen) for each in value)
    if isinstance(value, Distribution | Transform) and id(value) not in seen:
        seen[id(value)] = twin = copy.copy(value)
        vars(twin).update({k: map_law_tensors(v, function, seen) for k, v in vars(twin).items()})
    return seen.get(id(value), value)


class TolerantCholesky(TorchFunctionMode):
    """Gives NaN for a matrix that is not positive definite, where a law's constructor raises."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **(kwargs or {}))
        factor, failed = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
        return factor.masked_fill(failed[..., None, None] != 0, torch.nan)


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Stop distributions from checking their arguments: one overflowed particle would raise."""
    previous = Distribution._validate_args  # noqa: SLF001 (torch has a setter but no getter)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(previous)


def never_validating(law: Any) -> Any:
    """Switch off validation in a law and its nested laws, in place, and return it."""
    if isinstance(law, Distribution):
        law._validate_args = False  # noqa: SLF001 (only a constructor sets it otherwise)
        for part in vars(law).values():
            never_validating(part)
    return law


@constant_result  # Dynamo cannot trace the look-up of a lazy property
def _is_lazy(kind: type, name: str) -> bool:
    return isinstance(getattr(kind, name, None), lazy_property)


def _satisfies(constraint: Any, value: Tensor) -> Tensor:
    if isinstance(constraint, type(constraints.simplex)):
        return (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < ROUNDING)
    if isinstance(constraint, type(constraints.positive_definite)):  # torch's check reads the host
        scale = value.diagonal(dim1=-2, dim2=-1).sqrt()
        symmetric = (value - value.mT).abs() <= ROUNDING * scale[..., None] * scale[..., None, :]
        return symmetric.flatten(-2).all(-1) & (torch.linalg.cholesky_ex(value).info == 0)
    if isinstance(constraint, type(constraints.nonnegative_integer)):
        return value >= constraint.lower_bound  # a count of trials may be a continuous state
    return constraint.check(value)


def _reduced_to(shape: torch.Size, mask: Tensor) -> Tensor:
    """A mask in this shape. Further axes at its end belong to one event or one mixture."""
    if mask.ndim > len(shape):
        mask = mask.flatten(len(shape)).all(-1)
    if any(
        size not in (1, full) for size, full in zip(mask.shape[::-1], shape[::-1], strict=False)
    ):
        mask = mask.all()  # a constant of a user's law, in a shape of its own
    return mask.expand(shape)


def _support(law: Distribution) -> Any:
    declared = type(law).support is not Distribution.support
    support = law.support if declared else None
    return constraints.real if support is None or isinstance(support, DEPENDENT) else support


def support_follows_base(law: TransformedDistribution) -> bool:
    """Unless a subclass states it, torch takes the last transform's range for the support."""
    return type(law).support is TransformedDistribution.support


def _in_support(law: Distribution, values: Tensor) -> Tensor:
    events = len(law.event_shape)
    if isinstance(law, MixtureSameFamily):
        return _in_support(law.component_distribution, values.unsqueeze(-1 - events)).any(-1)
    if isinstance(law, TransformedDistribution) and support_follows_base(law):
        shape = torch.broadcast_shapes(law.batch_shape, values.shape[: values.ndim - events])
        source = values.detach().expand(shape + law.event_shape)
        inside = _reduced_to(shape, _satisfies(law.support, source))
        for transform in reversed(law.transforms):
            source = transform.inv(source)
        return inside & _reduced_to(shape, _in_support(law.base_dist, source))
    if isinstance(law, Independent):
        inside, extra = _in_support(law.base_dist, values), law.reinterpreted_batch_ndims
    else:
        support = _support(law)
        inside, extra = _satisfies(support, values.detach()), events - support.event_dim
    return inside.flatten(-extra).all(-1) if extra > 0 else inside


def _supported_value(law: Distribution, like: Tensor) -> Tensor:
    """A placeholder inside the support, at which the density and its gradient are finite."""
    zero = like.new_zeros(())
    if isinstance(law, Independent):
        return _supported_value(law.base_dist, like)
    if isinstance(law, MixtureSameFamily):
        parts = law.component_distribution
        value = _supported_value(parts, like).expand(parts.batch_shape + parts.event_shape)
        return value.select(len(law.batch_shape), 0)
    if isinstance(law, TransformedDistribution) and support_follows_base(law):
        base = law.base_dist
        value = _supported_value(base, like).expand(base.batch_shape + base.event_shape)
        for transform in law.transforms:
            value = transform(value)
        return value
    support = _support(law)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.real:
        return zero
    if support.is_discrete:
        return zero + getattr(support, "lower_bound", 0)
    if support.event_dim:
        return zero + 1 / law.event_shape[-1]
    try:
        return transform_to(support)(zero.expand(law.batch_shape + law.event_shape))
    except NotImplementedError:  # a user's own constraint
        return zero
