"""Random generators that have a state, which a user's function may draw from.

The global ones, of torch, NumPy and Python, can be seeded and put back. A private one, which the
function made for itself, is watched, and seeded only where workers would share its state.
"""

import contextlib
import ctypes
import functools
import hashlib
import pickle
import random
import struct
import threading
import time
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

IDLE_SECONDS = 0.1  # how long other threads get to show that they draw
MT19937_BYTES = 4 * 625  # 624 words and a position
SEARCH_DEPTH, SEARCH_WIDTH = 4, 64  # references followed from a module; items read in a container
GENERATORS = torch.Generator, np.random.Generator, np.random.RandomState, random.Random
LIBRARIES = "torch", "torchpf", "numpy", "scipy"  # their functions hold no generator of a user's


def _torch_generators(device: torch.device) -> list[torch.Generator]:
    if device.type != "cuda":
        return [torch.default_generator]
    index = torch.cuda.current_device() if device.index is None else device.index
    return [torch.default_generator, torch.cuda.default_generators[index]]


@contextlib.contextmanager
def preserving_global_generators(device: torch.device) -> Iterator[None]:
    """Put the global generators back afterwards. That takes far longer than seeding them."""
    torch_states = [(each, each.get_state()) for each in _torch_generators(device)]
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    try:
        yield
    finally:
        for generator, state in torch_states:
            generator.set_state(state)
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def seed_global_generators(name: str, device: torch.device) -> None:
    # Each library gets its own seed: torch and NumPy would turn one seed into the same bits.
    digest = hashlib.sha256(name.encode()).digest()
    for generator in _torch_generators(device):
        generator.manual_seed(int.from_bytes(digest[:7], "little"))
    numpy_seed, python_seed = struct.unpack_from("<IQ", digest, 8)
    np.random.seed(numpy_seed)
    random.seed(python_seed)


def seed_generators(generators: Sequence[Any], seed: int) -> None:
    """Give each of these private generators a stream of its own."""
    for index, generator in enumerate(generators):
        own = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
        if isinstance(generator, torch.Generator):
            generator.manual_seed(own)
        elif isinstance(generator, np.random.Generator):
            kind: Any = type(generator.bit_generator)
            generator.bit_generator.state = kind(own).state
        else:
            generator.seed(own)


def global_states(device: torch.device) -> list[Any]:
    """A value for each global generator, which changes when that generator is drawn from."""
    of_numpy = np.random.get_bit_generator()  # type: ignore[attr-defined]
    return states_of([*_torch_generators(device), of_numpy, random])


def host_states() -> tuple[Any, ...]:
    """The states of NumPy's and Python's global generators, which `torch.vmap` cannot batch.

    It is slower than `global_states`, but also shows a draw of the normal that NumPy has cached.
    """
    state: Any = np.random.get_state()
    return state[1].tobytes(), *state[2:], random.getstate()


def states_of(generators: Sequence[Any]) -> list[Any]:
    return [_state_of(each) for each in generators]


def changed(before: Sequence[Any], after: Sequence[Any]) -> set[int]:
    """The places at which two lists of states differ."""
    return {index for index, (old, new) in enumerate(zip(before, after, strict=True)) if old != new}


def drawn_by_other_threads(read_states: Callable[[], list[Any]]) -> set[int]:
    """The places of the states that change while this thread waits."""
    if threading.active_count() == 1:
        return set()
    before = read_states()
    time.sleep(IDLE_SECONDS)
    return changed(before, read_states())


def _state_of(generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    if isinstance(generator, np.random.Generator):
        return _state_of(generator.bit_generator)
    if isinstance(generator, np.random.MT19937):  # 50 times faster than reading `state`
        return ctypes.string_at(generator.ctypes.state_address, MT19937_BYTES)
    if isinstance(generator, np.random.BitGenerator):
        return pickle.dumps(generator.state)
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    return generator.getstate()


def held_generators(root: nn.Module) -> list[Any]:
    """The generators that a module's parts reach through attributes, closures and global names."""
    return reached_generators(list(root.modules()))


def reached_generators(level: list[Any]) -> list[Any]:
    """The same for any objects, such as functions."""
    found: list[Any] = []
    seen = set(map(id, level))
    for _ in range(SEARCH_DEPTH):
        reached = {id(each): each for value in level for each in _references(value)}
        level = [each for key, each in reached.items() if key not in seen]
        seen |= reached.keys()
        found += [each for each in level if isinstance(each, GENERATORS)]
    return [each for each in found if not isinstance(each, random.SystemRandom)]


def _references(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in LIBRARIES:
            return []
        names = value.__code__.co_names
        named = [value.__globals__.get(name) for name in names]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                named.append(cell.cell_contents)
        for module in [each for each in named if isinstance(each, types.ModuleType)]:
            named += [vars(module).get(name) for name in names]
        return [*named, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [value.__self__, getattr(value, "__func__", None)]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return list(items) if len(value) <= SEARCH_WIDTH else []
    if isinstance(value, types.ModuleType | type | torch.Tensor):
        return []
    methods = [getattr(type(value), name, None) for name in ("__call__", "forward", "mean")]
    return [*getattr(value, "__dict__", {}).values(), *methods]


class DrawsBeyondNormals(TorchFunctionMode):
    """Detects any draw from a global generator, other than torch's standard normals."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device, self._expected, self._found = device, global_states(device), False

    def found(self) -> bool:
        return self._found or global_states(self._device) != self._expected

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        in_place = func is torch.Tensor.normal_ and len(args) == 1 and not kwargs  # as in rsample
        if not (in_place or func is torch.randn or func is torch.randn_like):
            return func(*args, **(kwargs or {}))
        self._found = self.found()
        normals = func(*args, **(kwargs or {}))
        self._expected = global_states(self._device)
        return normals
