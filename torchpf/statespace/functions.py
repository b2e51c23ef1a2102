"""The boundary around a user's function: it gets a copy of the state, and its answer is checked.

Two common mistakes, leaving autograd and mixing dtypes, get errors that name a remedy.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchpf.compilation.dispatcher import compilation_suspended, is_transformed, tensors_in
from torchpf.numerics.generators import preserving_global_generators
from torchpf.support.errors import AssimilationError

Shape = tuple[int, ...]

NO_GRADIENT = (
    "autograd cannot differentiate {name}, and this method needs its derivatives. Write it in "
    "torch operations, without NumPy or detach(), or use SIR or EnKF, which need none"
)


def owner_of(name: str, function: Any) -> nn.Module | None:
    """The module of a bound method. Hold it, so that it follows `.to()` and `.eval()`.

    Call this before `super().__init__`: a part that is given its own method must not hold itself.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function or a module, got {function!r}")
    owner = getattr(function, "__self__", None)
    # A module has no `_modules` until its `__init__` has run.
    return owner if isinstance(owner, nn.Module) and "_modules" in vars(owner) else None


def is_network(function: Any) -> bool:
    """Whether it may hold layers such as BatchNorm1d, which expect a single batch axis."""
    return isinstance(getattr(function, "__self__", function), nn.Module)


def private_copy(tensor: Tensor) -> Tensor:
    """A copy that a user's function may change in place.

    The layout decides whether a reshape is a view. An eager copy is always contiguous, so a kernel
    whose own layout changes the answer fails its comparison with the eager function.
    """
    if torch.compiler.is_compiling():
        return tensor.clone()
    return tensor.clone(memory_format=torch.contiguous_format)


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Apply `function` to each tensor among the arguments of a torch operation."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([map_tensors(function, each) for each in value])
    if type(value) is dict:
        return {name: map_tensors(function, each) for name, each in value.items()}
    return value


def call_on_copy(function: Callable[..., Any], state: Tensor, *others: Any) -> Any:
    """If a function hands a device's tensor to NumPy, call it again with copies on the host."""
    try:
        return function(private_copy(state), *others)
    except TypeError as error:
        if state.is_cpu or "device type tensor to numpy" not in str(error):
            raise
    with torch.device("cpu"):
        output = function(*map_tensors(lambda each: private_copy(each.cpu()), (state, *others)))
    return map_tensors(lambda each: each.to(state.device), output)


def call_checked(
    name: str, function: Callable[..., Any], state: Tensor, width: int | None, *others: Any
) -> Tensor:
    """`function(state, *others)` as a tensor `(..., width)` in the dtype of `state`."""
    tracked = state.requires_grad and torch.is_grad_enabled()
    try:
        output = call_on_copy(function, state, *others)
    except AssimilationError:  # an External model's, which must not be run again for a diagnosis
        raise
    except RuntimeError as error:
        explain_failure(error, name, function, state, *others)
        raise
    if not isinstance(output, Tensor):
        if output is None:
            raise TypeError(f"{name} must return a tensor, got None")
        if isinstance(output, list | tuple) and any(isinstance(each, Tensor) for each in output):
            raise TypeError(
                f"{name} must return one tensor, got a {type(output).__name__} of them. Join "
                "components with torch.stack([...], -1)"
            )
        output = torch.as_tensor(output, dtype=state.dtype, device=state.device)
    if output.ndim != state.ndim or output.shape[:-1] != state.shape[:-1] or (
        width is not None and output.shape[-1] != width
    ):  # fmt: skip
        expected = ", ".join(map(str, (*state.shape[:-1], "k" if width is None else width)))
        crossed = state.ndim > 1 and output.shape[-2:] == (state.shape[-2],) * 2
        hint = ". A column has met a row: write u[..., :1] in the place of u[..., 0]" * crossed
        raise ValueError(
            f"{name} must return the shape ({expected}) for a state of shape "
            f"{tuple(state.shape)}, but returned {tuple(output.shape)}{hint}"
        )
    if tracked and not output.requires_grad and state.numel():
        # Either the function is constant, or it left autograd on the way.
        moved = call_checked(name, function, state.detach() * 1.5 + 0.5, width, *others)
        if ((moved - output).abs() > 0).any():
            raise ValueError(NO_GRADIENT.format(name=name))
    return output if output.dtype == state.dtype else output.to(state.dtype)


def explain_failure(
    error: RuntimeError,
    name: str,
    function: Callable[..., Any],
    state: Tensor,
    *others: Any,
    check_dtype: bool = True,
) -> None:
    """Raise a clearer error if `function(state, *others)` failed by leaving autograd or by a dtype.

    The call is repeated to find the torch operation that raises. If that operation shows neither
    cause, this returns, and the caller raises the original `error`.
    """
    tracked = state.requires_grad and torch.is_grad_enabled()
    if torch.compiler.is_compiling() or not (tracked or check_dtype):
        return  # a failed trace is followed by an eager call, which gets the explanation
    clocks = [each for each in others if isinstance(each, Tensor) and each.ndim == 0]
    if any(map(is_transformed, clocks)):
        return  # likewise, a failed vmap over time is followed by a loop
    failure, left_autograd, mixed_dtypes = _LastFailure(), False, False
    with (
        contextlib.suppress(Exception),  # the diagnosis must never hide the original error
        preserving_global_generators(state.device),
        warnings.catch_warnings(action="ignore"),
        compilation_suspended(),
    ):
        try:
            with preserving_global_generators(state.device), failure:
                call_on_copy(function, state, *others)
        except RuntimeError as repeated:
            if repeated is failure.error:
                left_autograd = tracked and failure.is_conversion_to_numpy()
                mixed_dtypes = check_dtype and failure.is_cured_by_casting(state.dtype)
            elif check_dtype and state.dtype == torch.float64:
                # TorchScript hides its operations, so try the whole call in float32. The converse
                # would prove nothing, since float64 also cures a lack of precision.
                arguments = [state, *others]
                function(
                    *map_tensors(lambda x: x.float() if x.is_floating_point() else x, arguments)
                )
                mixed_dtypes = True
    if left_autograd:
        raise ValueError(NO_GRADIENT.format(name=name)) from error
    if mixed_dtypes:
        raise TypeError(
            f"{name} was given a {state.dtype} state, the model's dtype, but uses tensors of "
            f"another ({error}). Convert them, or the model with model.to(dtype)"
        ) from error


def formats_in_failure(call: Callable[[], Any]) -> list[tuple[torch.dtype, torch.device]]:
    """Of the floating tensors in the torch operation at which `call` raises."""
    failure = _LastFailure()
    with contextlib.suppress(RuntimeError), compilation_suspended(), failure:
        call()
    tensors = [] if failure.error is None else tensors_in(failure.arguments)
    return list(dict.fromkeys((x.dtype, x.device) for x in tensors if x.is_floating_point()))


class _LastFailure(TorchFunctionMode):
    """Records the latest torch operation that raised, with its arguments and its error."""

    error: RuntimeError | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **(kwargs or {}))
        except RuntimeError as error:
            self.error, self.operation, self.arguments = error, func, (args, kwargs or {})
            raise

    def is_conversion_to_numpy(self) -> bool:
        return self.operation in (Tensor.numpy, Tensor.__array__)

    def is_cured_by_casting(self, dtype: torch.dtype) -> bool:
        """Whether the operation fails on copies of its tensors, but runs on them in one dtype."""
        if isinstance(self.error, torch.linalg.LinAlgError) or self._runs(torch.clone):
            return False  # float64 may cure a factorisation too, but by its precision
        casts: list[Callable[[Tensor], Tensor]] = [
            lambda x: x.to(dtype if x.is_floating_point() else x.dtype, copy=True),
            lambda x: x.to(dtype, copy=True),  # for a matrix of integers
        ]
        return any(map(self._runs, casts))

    def _runs(self, convert: Callable[[Tensor], Tensor]) -> bool:
        try:
            args, kwargs = map_tensors(convert, self.arguments)
            self.operation(*args, **kwargs)
        except Exception:
            return False
        return True


def for_each_state(inputs: Tensor, state: Tensor) -> Tensor:
    """A copy of `inputs` with the leading axes of `state`, so that the two can be joined."""
    return private_copy(inputs.to(state.dtype).expand(*state.shape[:-1], -1))


def as_rows(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1, tensor.shape[-1])


class FlatFunction(nn.Module):
    """A module of the package's own, which takes rows `(N, d)` even under `shape=`."""

    def takes_rows(self) -> bool:
        return True

    def with_shape(self, shape: Shape, rows: Tensor, *others: Tensor) -> Tensor:
        return self(rows, *others)


def call_with_shape(
    name: str, function: Callable[..., Any], shape: Shape, state: Tensor, *others: Tensor
) -> Any:
    """Call a function of fields `(..., *shape)` on states `(..., d)`, and flatten its answer."""
    if isinstance(function, FlatFunction) and function.takes_rows():
        return function.with_shape(shape, state, *others)
    fields = state.unflatten(-1, shape)
    output = function(fields, *others)
    if not isinstance(output, Tensor | np.ndarray):
        return output  # `call_checked` says what is wrong with it
    if output.shape != fields.shape:
        raise ValueError(
            f"{name} must return the shape of its argument, {tuple(fields.shape)}, but returned "
            f"{tuple(output.shape)}"
        )
    return output.reshape(state.shape)


class UserFunction(nn.Module):
    """`function(x, t, u)` from `(..., d)` to `(..., width)`, where t and u may be left out.

    t is 0-dim, and u has the leading axes of x. With a `shape`, the function takes and returns
    `(N, *shape)`, and u is `(N, u)`.
    """

    shape: Shape | None = None

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        width: int | None,
        shape: Shape | None = None,
    ) -> None:
        super().__init__()
        self.name, self.width, self.function = name, width, function
        self.owner, self._is_network = owner_of(name, function), is_network(function)
        if shape is not None:
            self.shape = shape

    def forward(
        self, state: Tensor, time: Tensor | None = None, inputs: Tensor | None = None
    ) -> Tensor:
        driving = () if inputs is None else (for_each_state(inputs, state),)
        if time is None or time.ndim == 0:
            return self._at(state, time, *driving)
        if time.ndim > 1 or state.ndim < 2:
            return self._checked(state, time, *driving)
        # A window's steps lie along axis -2. Mapping over it lets the function treat t as a scalar.
        time, axes = time.expand(state.shape[-2]), (-2, 0, *[-2] * len(driving))
        try:
            return torch.vmap(self._at, in_dims=axes, out_dims=-2)(state, time, *driving)
        except (RuntimeError, ValueError):
            pieces = state.unbind(-2), time, *(each.unbind(-2) for each in driving)
            return torch.stack(list(map(self._at, *pieces)), -2)

    def _at(self, state: Tensor, time: Tensor | None, *inputs: Tensor) -> Tensor:
        """Call the function at one time. A network gets the leading axes flattened into one."""
        clock = () if time is None else (time,)
        if not (self._is_network or self.shape) or state.ndim == 2:
            return self._checked(state, *clock, *inputs)
        output = self._checked(as_rows(state), *clock, *[as_rows(each) for each in inputs])
        return output.reshape(*state.shape[:-1], output.shape[-1])

    def _checked(self, state: Tensor, *others: Tensor) -> Tensor:
        function = self.function
        if self.shape is not None:
            function = functools.partial(call_with_shape, self.name, function, self.shape)
        return call_checked(self.name, function, state, self.width, *others)
