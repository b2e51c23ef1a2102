"""Trial calls that find out how a part of a model uses the estimated tensors.

They choose how the part is run on many particles, and refuse a use that cannot be replaced.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchpf.numerics.autodiff import gradient
from torchpf.numerics.generators import host_states
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import When
from torchpf.statespace.functions import map_tensors
from torchpf.statespace.parameters.substitution import LAYOUTS, Call, Estimated, Substitution, slots

# After one of these, Python code may take a branch that no trial took.
TO_HOST = frozenset(
    {"__array__", "__bool__", "__contains__", "__float__", "__format__", "__index__", "__int__"}
    | {"allclose", "equal", "is_nonzero", "item", "numpy", "tolist"}
)
REPLICATES = 256  # of each particle, to compare the laws of two random calls
SIGMAS = 6


class CannotBatch(ValueError):
    """A part of the model runs with only one value of a parameter at a time."""


class Trial(NamedTuple):
    """The arguments of one call."""

    state: Tensor  # (N, d + q)
    step: When  # 0-dim, with inputs that all rows share
    others: tuple[Tensor, ...] = ()  # each (N, ...)

    def select(self, rows: Any) -> "Trial":
        return Trial(self.state[rows], self.step, tuple(each[rows] for each in self.others))


def seeded(device: torch.device, seed: int = 0) -> contextlib.AbstractContextManager[None]:
    """Seed the global generators for a trial, and put them back afterwards."""
    return RandomStream("trials", torch.float32, device).as_global_generator(seed)


def attempt(function: Callable[..., Tensor], *arguments: Any) -> Tensor | None:
    """The function's answer, or None if it fails. The run reports that, if it fails there too."""
    try:
        return function(*arguments)
    except Exception:
        return None


def _close(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return first is second
    scale = first.nan_to_num(0, 0, 0).abs()
    rounding = 256 * torch.finfo(first.dtype).eps * (scale.amax(0) + 1e-3 * scale.max())
    same = (first == second) | (first.isnan() & second.isnan())
    return bool((same | ((first - second).abs() <= rounding)).all())


def _same_law(first: Tensor, second: Tensor) -> bool:
    """Whether draws `(particles, REPLICATES, k)` agree in their means and their spreads."""
    both = torch.stack([first, second]).double().nan_to_num(0, 0, 0)
    rounding = 256 * torch.finfo(first.dtype).eps * both.abs().amax((0, 2))
    for draws in both, (both - both.mean(2, keepdim=True)).abs():
        means, error = draws.mean(2), (draws.var(2).sum(0) / REPLICATES).sqrt()
        if ((means[0] - means[1]).abs() > SIGMAS * error + rounding).any():
            return False
    return True


@contextlib.contextmanager
def _perturbed(tensor: Tensor, to_nan: bool) -> Iterator[None]:
    """Overwrite the tensor's memory inside the block, which also reaches its aliases."""
    memory = tensor.data[tuple(slice(None if stride else 1) for stride in tensor.stride())]
    before = memory.clone()
    try:
        with torch.inference_mode(tensor.is_inference()):
            memory.copy_(before * math.nan if to_nan else (1.1 * before).where(before != 0, 0.1))
        yield
    finally:
        with torch.inference_mode(tensor.is_inference()):
            memory.copy_(before)


class _Watching(TorchFunctionMode):
    """Notes the estimated tensors that enter operations, themselves or through earlier results."""

    def __init__(self, estimated: Sequence[Estimated]) -> None:
        super().__init__()
        self.tensors = [each.originals[0] for each in estimated]
        self.read, self.branches = set[int](), False
        self.views_by_property = False  # as in tensor.T, which a trace does not pass to a mode
        self._nodes: list[Any] = []

    def _note(self, tensor: Tensor) -> Tensor:
        self.read |= {index for index, each in enumerate(self.tensors) if each is tensor}
        if tensor.grad_fn is not None:
            self._nodes.append(tensor.grad_fn)
        return tensor

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        map_tensors(self._note, (args, kwargs))
        self.branches |= getattr(func, "__name__", "") in TO_HOST
        output = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") == "__get__" and isinstance(output, Tensor):
            self.views_by_property |= any(args[0] is each for each in self.tensors)
        return output

    def derived(self) -> set[int]:
        """The estimated tensors from which autograd says that some argument was computed."""
        seen, waiting = set(), list(self._nodes)
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [each for each, _ in node.next_functions]
        leaves = {id(node.variable) for node in seen if hasattr(node, "variable")}
        return {
            index
            for index, each in enumerate(self.tensors)
            if id(each) in leaves or each.grad_fn in seen
        }


class Probe:
    """Tries `function` of one part of a model, with the part's own values and with others.

    Attributes:
        read: the indices of the estimated tensors that the part was seen to depend on.
        unsure: whether it might read others in calls unlike the trials.
    """

    def __init__(
        self,
        name: str,
        function: Call,
        module: nn.Module,
        estimated: tuple[Estimated, ...],
        trials: Sequence[Trial],
    ) -> None:
        self.name, self.function, self.module, self.estimated = name, function, module, estimated
        indices = {id(each.originals[0]): index for index, each in enumerate(estimated)}
        # `functional_call` does not put a tensor back if it is given two names for one place.
        places = {(owner, slot): (path, id(each)) for path, owner, slot, each in slots(module)}
        aliases = {path: indices[key] for path, key in places.values() if key in indices}
        self.plain = Substitution(estimated, aliases)
        self.trials: list[Trial] = []
        self.random = self.draws_on_host = self.unseeded = False
        watching = _Watching(estimated)
        for trial in trials:
            with seeded(trial.state.device):
                before = host_states()
                with watching:
                    output = attempt(self._original, trial)
                self.draws_on_host |= host_states() != before
            if output is not None:
                self.trials.append(trial)
                self.unseeded |= not _close(output, self._run(self._original, trial))
                self.random |= not _close(output, self._run(self._original, trial, 1))
        self.random |= self.draws_on_host
        self.unsure = watching.branches or not self.trials
        self._sensitive = self._sensitive_to(self._original)
        self.read = watching.read | watching.derived() | self._sensitive
        if not self.trials:
            self.read |= set(aliases.values())

    def substitution(self, companion: Call | None = None) -> Substitution:
        """The way to give each particle its own values. Raises if there is none.

        A way that also runs `companion`, another function of the part, is preferred.
        """
        self._refuse_unreachable()
        if not (self.read or self.unsure):
            return self.plain
        if not self.random:  # which is never compiled
            self.plain = dataclasses.replace(self.plain, traceable=self._is_traceable())
        mapped = dataclasses.replace(self.plain, mapping="vmap", branches=self.unsure)
        obstacle = self._vmap_obstacle(mapped, self.function)
        if obstacle is None and not (companion and self._vmap_obstacle(mapped, companion)):
            return self._checked_for_gradients(mapped)
        if not self.read:
            return self.plain
        # Trials on which a vector has no effect cannot tell its components from the particles.
        blind = any(self.estimated[index].size > 1 for index in self.read - self._sensitive)
        for layout in () if blind else LAYOUTS:
            if self._agrees(together := dataclasses.replace(self.plain, mapping=layout)):
                return self._checked_for_gradients(together)
        if obstacle is None:
            return self._checked_for_gradients(mapped)
        names = ", ".join(self.estimated[index].name for index in sorted(self.read))
        self._refuse_invalid_draws(names)
        raise CannotBatch(
            f"with_parameters cannot give each particle its own {names} in {self.name}. "
            f"torch.vmap cannot run it ({obstacle}), and when it is handed the values of all "
            "particles at once, its answers cannot be shown to be those of separate calls. Write "
            "it in torch operations, or so that a parameter may be a column with one row for "
            "each particle: without float(), math functions or if on its value"
            + (", and with draws from a global generator" if self.unseeded else "")
        )

    def _original(self, trial: Trial) -> Tensor:
        state = self.plain.leading(trial.state).clone()
        return self.function(self.module, state, trial.step, *trial.others)

    def _shared(self, trial: Trial) -> Tensor:
        """Call the function on all rows, with the estimated values of the first row."""
        values = [each.clone() for each in self.plain.values(trial.state[0])]
        arguments = self.plain.leading(trial.state).clone(), trial.step, *trial.others
        return self.plain.with_values(values, self.function, self.module, *arguments)

    def _is_traceable(self) -> bool:
        def call(trial: Trial) -> Tensor:
            arguments = self.plain.leading(trial.state).clone(), trial.step, *trial.others
            values = self.plain.values(trial.state[0].clone())
            return self.plain.with_attributes(values, self.function, self.module, *arguments)

        with _Watching(self.estimated) as watching:
            for trial in self.trials:
                self._run(call, trial)
        return not watching.views_by_property

    def _through(self, substitution: Substitution) -> Callable[[Trial], Tensor]:
        return lambda trial: substitution(
            self.function, self.module, trial.state, trial.step, *trial.others
        )

    def _run(self, call: Callable[[Trial], Tensor], trial: Trial, seed: int = 0) -> Tensor | None:
        with seeded(trial.state.device, seed):
            return attempt(call, trial)

    def _sensitive_to(self, call: Callable[[Trial], Tensor]) -> set[int]:
        """The indices of the estimated tensors whose perturbation in place changes the answer."""

        def answers() -> list[Tensor | None]:
            outputs = [self._run(call, trial) for trial in self.trials]
            if self.unseeded:  # its numbers never repeat, but NaN shows in them
                return [each if each is None else each * 0 for each in outputs]
            return outputs

        before, found = answers(), set()
        for index, each in enumerate(self.estimated):
            with _perturbed(each.originals[0], self.unseeded):
                if not all(map(_close, before, answers())):
                    found.add(index)
        return found

    def _refuse_unreachable(self) -> None:
        """Raise if the answer still depends on an original tensor after it has been replaced."""
        if not self.read:
            return
        watching = _Watching(self.estimated)
        for trial in self.trials:
            with watching:
                self._run(self._shared, trial)
        if found := watching.derived() or self._sensitive_to(self._shared):
            hint = ". A prior can be a function that returns its law" * (self.name == "the prior")
            raise ValueError(
                f"{self.name} uses a value that was computed from {self.estimated[min(found)].name}"
                " beforehand, or that shares its memory, so with_parameters cannot replace it. "
                "Compute that value from the tensor in every call, or give it a copy of its own "
                f"with .detach().clone() if it is meant to stay fixed{hint}"
            )

    def _refuse_invalid_draws(self, names: str) -> None:
        for trial in self.trials:
            for row in range(len(trial.state)):
                try:
                    self._shared(trial.select([row]))
                except Exception as error:
                    raise ValueError(
                        f"{self.name} fails for one particle with {names} drawn from priors "
                        f"({type(error).__name__}: {error}). Give a prior with valid values only"
                    ) from error

    def _vmap_obstacle(self, mapped: Substitution, function: Call) -> str | None:
        """Why `torch.vmap` would fail or be wrong, if it would."""
        if self.draws_on_host or self.unseeded:
            return "it draws from a generator other than torch's, so all would get the same draws"
        for trial in self.trials:
            try:
                with seeded(trial.state.device):
                    mapped(function, self.module, trial.state, trial.step, *trial.others)
            except Exception as error:
                return f"{type(error).__name__}: {str(error).split('. ')[0].strip()}"
        return None

    def _agrees(self, mapped: Substitution) -> bool:
        """Whether one call with the values of all particles does what separate calls do."""
        call = self._through(mapped)
        if self.random:
            return all(self._agrees_in_law(call, trial) for trial in self.trials)
        for trial in self.trials:
            rows = range(len(trial.state))
            alone = [self._run(self._shared, trial.select([row])) for row in rows]
            outputs = [each for each in alone if each is not None]
            if len(outputs) < len(rows) or not _close(torch.cat(outputs), self._run(call, trial)):
                return False
        return True

    def _agrees_in_law(self, call: Callable[[Trial], Tensor], trial: Trial) -> bool:
        # Separate calls take their draws in another order, so only equal values repeat exactly.
        count, size = len(trial.state), self.plain.size
        equal = trial._replace(state=trial.state.clone())
        equal.state[:, -size:] = trial.state[0, -size:]
        if not (self.unseeded or _close(self._run(self._shared, equal), self._run(call, equal))):
            return False
        copies = trial.select([0] * (count * REPLICATES))
        copies.state[:, -size:] = trial.state[:, -size:].repeat_interleave(REPLICATES, 0)
        groups = torch.arange(count * REPLICATES).view(count, REPLICATES).tolist()
        alone = [self._run(self._shared, copies.select(rows), 1 + rows[0]) for rows in groups]
        outputs, together = [each for each in alone if each is not None], self._run(call, copies)
        if together is None or len(outputs) < count:
            return False
        apart = torch.stack(outputs)
        if self.unseeded and _same_law(apart, apart.roll(1, 0)):
            return False  # the comparison is too weak to tell one particle's values from another's
        return _same_law(apart, together.reshape(apart.shape))

    def _checked_for_gradients(self, mapped: Substitution) -> Substitution:
        call = self._through(mapped)
        if not self.random and any(self._escapes_autograd(call, each) for each in self.trials):
            return dataclasses.replace(mapped, detached=self.name)
        return mapped

    def _escapes_autograd(self, call: Callable[[Trial], Tensor], trial: Trial) -> bool:
        """Whether the answer moves with some columns while autograd says that it does not."""
        state = trial.state.clone().requires_grad_()
        with torch.enable_grad():
            output = self._run(call, trial._replace(state=state))
        if output is None:
            return False  # a method that needs derivatives will meet the same error
        weights = RandomStream("trials", output.dtype, output.device).normal(0, output.shape)
        if (slopes := attempt(gradient, output, state, weights)) is None:
            return True
        sizes = [state.shape[-1] - self.plain.size, *(each.size for each in self.estimated)]
        for columns in torch.arange(state.shape[-1], device=state.device).split(sizes):
            if (slopes[:, columns] == 0).all():
                nearby = trial.state.clone()
                nearby[:, columns] *= 1.001
                moved = self._run(call, trial._replace(state=nearby))
                # A jump, such as that of a threshold, moves few of the rows.
                if moved is not None and ((moved - output).abs() > 0).any(-1).float().mean() > 0.5:
                    return True
        return False
