"""The device "sim": host memory and the CPU's kernels, under CUDA's rules, with a ledger of costs.

As on CUDA, `.numpy()` raises, and so do products of integer matrices and operations that mix in a
CPU tensor, unless that is a scalar or an index. `install` cannot be undone, so it needs a process
of its own.
"""

import collections
import contextlib
import dataclasses
import functools
import math
import weakref

import torch
from torch import Tensor
from torch.utils import backend_registration

NAME, HOST, aten = "sim", torch.device("cpu"), torch.ops.aten
ON_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)

VIEWS = {"view", "as_strided", "unfold", "_reshape_alias", "view_as_real", "view_as_complex"}
ALLOCATIONS = {"empty", "empty_strided", "resize_", "set_"}
TAKE_SCALARS = {"where", "fill_", "masked_fill_", "index_fill_", "_index_put_impl_", "linspace"}
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "addbmm", "baddbmm"}
# On CUDA these return a number or a shape that depends on the data, or check an error code.
WAITS = {
    "_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2",
    "unique_consecutive", "unique_dim", "_linalg_eigh", "_linalg_svd", "repeat_interleave",
}  # fmt: skip


@dataclasses.dataclass
class Ledger:
    """What the operations inside `recording` would have cost on a GPU."""

    kernels: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    waits: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    unrepeatable: set = dataclasses.field(default_factory=set)  # sums in an order left to chance
    looped: int = 0  # the most matrices that one call of `qr` took in turn
    traffic: int = 0  # bytes read and written
    held: int = 0  # bytes allocated and not yet freed
    peak: int = 0

    def free(self, size):
        self.held -= size


ledgers = []


@contextlib.contextmanager
def recording():
    ledgers.append(ledger := Ledger())
    try:
        yield ledger
    finally:
        ledgers.pop()


def _alias(tensor, device, into=None):
    """A tensor of `device` over the same bytes, which it keeps alive."""
    source = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        source.data_ptr(), device, source.nbytes()
    )
    storage.source = source
    if into is None:
        make = functools.partial(torch.empty, device=HOST)
        into = (
            make(0, dtype=tensor.dtype)
            if device == HOST
            else torch._C._acc.create_empty_tensor((0,), tensor.dtype)
        )
    aten.set_.source_Storage_storage_offset.redispatch(
        ON_HOST, into, storage, tensor.storage_offset(), tensor.shape, tensor.stride()
    )
    torch._C._set_conj(into, tensor.is_conj())
    torch._C._set_neg(into, tensor.is_neg())
    return into


def uploaded(tensor, into=None):
    """The result of a kernel, as a tensor of the device."""
    result, size = _alias(tensor, torch.device(NAME, 0), into), tensor.untyped_storage().nbytes()
    for ledger in ledgers:
        ledger.held += size
        ledger.peak = max(ledger.peak, ledger.held)
        weakref.finalize(result.untyped_storage(), ledger.free, size)
    return result


def on_host(tensor):
    return tensor if tensor.is_cpu else _alias(tensor, HOST)


def _tensors_in(value):
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in _tensors_in(each)]
    return [value] if isinstance(value, Tensor) else []


def _replaced(value, function):
    if isinstance(value, list | tuple):
        return type(value)([_replaced(each, function) for each in value])
    return function(value) if isinstance(value, Tensor) else value


@functools.cache
def _tensor_arguments(operator):
    kinds = enumerate(each.type for each in operator._schema.arguments)
    return [index for index, kind in kinds if isinstance(kind, torch.TensorType)]


def _indices(name, args):
    is_indexing = name in ("index", "_index_put_impl_") and not args[0].is_cpu
    return [each for each in args[1] if each is not None] if is_indexing else []


def _enforce_rules(operator, name, args, tensors):
    if name in PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        raise NotImplementedError(f"CUDA has no {name} for {tensors[0].dtype}")
    exempt = set(map(id, _indices(name, args)))
    takes_scalars = name in TAKE_SCALARS or torch.Tag.pointwise in operator.tags
    if takes_scalars and not (name.endswith("_") and args[0].is_cpu):
        exempt |= {id(each) for each in tensors if each.ndim == 0}
    if name != "copy_" and any(each.is_cpu and id(each) not in exempt for each in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operator}")


def _is_unrepeatable(name, args):
    """CUDA adds floats by atomic operations here. That matters once a place gets two terms."""
    if name == "bincount":
        return len(args) > 1 and args[1] is not None
    if name not in ("cumsum", "scatter_add", "index_add") or not args[0].is_floating_point():
        return False
    if name == "cumsum":
        return True
    axis = 0 if name == "index_add" else args[1]
    return bool((on_host(args[2]).sort(axis).values.diff(dim=axis) == 0).any())


def _bytes(tensor):
    """Of its distinct elements."""
    sizes = (size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
    return math.prod(sizes) * tensor.itemsize


def charge(name, tensors):
    for ledger in ledgers:
        ledger.kernels[name] += 1
        ledger.traffic += sum(map(_bytes, tensors))


def _book(name, args, tensors):
    if name in ALLOCATIONS or not ledgers:
        return
    if name == "copy_" and (args[0].is_cpu or args[1].is_cpu):
        name = "download" if args[0].is_cpu else "upload"
    # An index from the host must be uploaded, and a mask must be counted.
    indices = [each for each in _indices(name, args) if each.is_cpu or each.dtype == torch.bool]
    for ledger in ledgers:
        ledger.waits[name] += (name in WAITS or name in ("upload", "download")) + len(indices)
        if _is_unrepeatable(name.removesuffix("_"), args):
            ledger.unrepeatable.add(name)
        if name == "linalg_qr" and args[1:] != ("r",):  # R alone has a batched kernel
            ledger.looped = max(ledger.looped, math.prod(args[0].shape[:-2]))
    if name not in ("upload", "download", "_local_scalar_dense"):
        charge(name, tensors)


def _execute(operator, *args, **kwargs):
    name = operator.overloadpacket.__name__
    if name in VIEWS or (name == "set_" and operator is not aten.set_.default):
        return operator.redispatch(ON_HOST, *args, **kwargs)
    given = {id(x): x for x in _tensors_in([args, *kwargs.values()])}
    _enforce_rules(operator, name, args, [*given.values()])
    # Memory that belongs to another tensor cannot grow, so an empty output gets its own.
    growing = {id(x) for x in _tensors_in([*kwargs.values(), args[:1] * (name == "resize_")])}
    stand_ins = {
        key: torch.empty(x.shape, dtype=x.dtype, device=HOST)
        if key in growing and not (x.is_cpu or x.numel())
        else on_host(x)
        for key, x in given.items()
    }
    own_args, values = _replaced([args, [*kwargs.values()]], lambda x: stand_ins[id(x)])
    own_kwargs = dict(zip(kwargs, values, strict=True))
    own_kwargs |= {"device": HOST} if "device" in kwargs else {}
    if any(x < len(args) and not isinstance(args[x], Tensor) for x in _tensor_arguments(operator)):
        operator = operator.overloadpacket  # a wrapped number has become a plain one again
    originals = {id(stand_in): given[key] for key, stand_in in stand_ins.items()}

    def returned(output):
        original = originals.get(id(output))
        same = original is not None and original.shape == output.shape
        return (
            original
            if same and original.data_ptr() == output.data_ptr()
            else uploaded(output, original)
        )

    result = _replaced(operator(*own_args, **own_kwargs), returned)
    _book(name, args, [*given.values(), *_tensors_in(result)])
    return result


def _kernel(operator, *args, **kwargs):
    with torch._C._AutoDispatchBelowADInplaceOrView(), torch._C.DisableTorchFunction():
        return _execute(operator, *args, **kwargs)


class Backend(backend_registration._DummyBackendModule):
    """`torch.sim`. Its random numbers are those of the CPU's generator."""

    synchronized = 0

    def synchronize(self, device=None):
        self.synchronized += 1

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return []


@functools.cache
def install():
    """Returns the registrations, which the cache keeps alive."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    library = torch.library.Library("aten", "IMPL")
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, name = full_name.partition("::")
        is_basic = torch._C._dispatch_has_kernel_for_dispatch_key(full_name, "CPU")
        if space == "aten" and (is_basic or name == "copy_"):
            operator = functools.reduce(getattr, (name + ".default").split(".")[:2], aten)
            library.impl(operator, functools.partial(_kernel, operator), "PrivateUse1")
    convolutions = {
        "convolution_overrideable": functools.partial(_kernel, aten.convolution.default),
        "convolution_backward_overrideable": lambda *args: _kernel(
            aten.convolution_backward.default, *args[:3], None, *args[3:]
        ),
    }
    for name, kernel in convolutions.items():
        library.impl(name, kernel, "PrivateUse1")
    clone = torch.UntypedStorage.clone

    def clone_anywhere(storage):
        """`deepcopy` would ask for an allocator, which this backend lacks."""
        if storage.device.type != NAME:
            return clone(storage)
        return (
            torch.empty(len(storage), dtype=torch.uint8, device=NAME)
            .untyped_storage()
            .copy_(storage)
        )

    torch.UntypedStorage.clone = clone_anywhere
    return library
