"""`External`: dynamics from a Python function, a shared library or an executable for one member."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpf.compilation.compiler import run_eagerly
from torchpf.numerics.generators import preserving_global_generators
from torchpf.statespace.data.moments import When, inputs_of, step_of
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.external.member_run import MemberRun, Outcome, Runner
from torchpf.statespace.external.programs import Program, as_executable, as_library
from torchpf.statespace.external.spreading import Workers, total_loss, warn_of_lost
from torchpf.support.checks import check_positive, check_type
from torchpf.support.files import PathLike
from torchpf.support.modules import Part

NO_DERIVATIVES = (
    "needs the derivatives of the step, but an External model runs outside torch and has none"
)
SEEDS = 2**31 - 2  # a seed is positive, and fits a Fortran integer


class External(AdditiveDynamics):
    """Dynamics x' = fn(x, step) + noise, from a model that takes one NumPy vector at a time.

    Pick it for a model that you will not rewrite in torch. A member whose run raises, crashes or
    passes its time limit becomes NaN, with a warning, and the others go on.

    Args:
        fn: `fn(member, step)` gets a float64 copy `(dim,)` of one member and the number of the
            step, from 0. It returns the member one step later.
        dim: the size of the state.
        noise_cov: the covariance of the noise that is added after each step.
        executor: any `concurrent.futures.Executor`, which you shut down yourself. By default the
            members run one after another. It is an attribute, and may be replaced.
        timeout: the seconds that one run may take, counted from when a worker starts it.
        isolate: fork a child process for each run. False is faster, but a crash then takes the
            worker with it, and there can be no `timeout`.
        parameters: numbers or arrays by name, which `fn` gets as keywords. `with_parameters`,
            `by_experiment` and `infer` know them by these names.
        dt, locations, bounds, reset: as for `Dynamics`.
        random: whether the model draws random numbers. By default, two trial runs find that out.
            Either way, each run has a seed of its own.
        with_inputs: call `fn(member, step, inputs)`, with that member's inputs `(u,)`.

    Example:
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> prior, observation = pf.Gaussian(0.0, 1.0), pf.GaussianObservation(0.5)
        >>> with ThreadPoolExecutor(2) as pool:
        ...     decay = pf.External(lambda x, step: 0.9 * x, 2, 0.1, pool, isolate=False)
        ...     model = pf.StateSpaceModel(prior, decay, observation)
        ...     result = pf.assimilate(model, pf.Observations([[0.3, -0.2]]), pf.ETKF(5), seed=0)
    """

    fn: Callable[..., Any] | Program
    all_at_once = True
    may_lose_all = False  # set by `allowing_total_loss`
    stands_in = False  # set by `standing_in`

    def __init__(
        self,
        fn: Callable[..., Any] | Program,
        dim: int,
        noise_cov: Any = 0.0,
        executor: Executor | None = None,
        *,
        timeout: float | None = None,
        isolate: bool = True,
        parameters: Mapping[str, Any] | None = None,
        dt: float = 1.0,
        locations: Any = None,
        random: bool | None = None,
        with_inputs: bool | int = False,
        bounds: Any = None,
        reset: Any = None,
    ) -> None:
        _check_guards(fn, timeout, isolate)
        options = {"with_inputs": with_inputs, "bounds": bounds, "reset": reset}
        super().__init__(dim, noise_cov, dt, locations=locations, random=random, **options)
        vars(self)["fn"] = fn  # never a submodule: its tensors cannot differ by member
        self.timeout, self.isolate = None if timeout is None else float(timeout), isolate
        self.workers, self.keywords = Workers(executor), _Keywords(parameters)
        self.unify_dtype_and_device()

    @classmethod
    def from_library(
        cls,
        path: PathLike,
        symbol: str,
        dim: int,
        noise_cov: Any = 0.0,
        executor: Executor | None = None,
        *,
        files: Sequence[PathLike] = (),
        **options: Any,
    ) -> Self:
        """Return the dynamics of a function in a shared library, which updates `state` in place.

        In C, it is declared as::

            void advance(double *state, const int *dim, const double *extras, const int *count,
                         const int *step, const int *seed, int *status);

        `extras` holds the inputs, then the parameters. A `status` other than 0 loses the member.
        Each run has its own process and its own temporary folder.

        Args:
            path: the library's file.
            symbol: the function's name in it.
            files: are copied into each run's folder, such as a namelist.
            dim, noise_cov, executor, options: as for `External`.
        """
        return cls(as_library(path, symbol, files), dim, noise_cov, executor, **options)

    @classmethod
    def from_executable(
        cls,
        command: Sequence[PathLike],
        dim: int,
        noise_cov: Any = 0.0,
        executor: Executor | None = None,
        *,
        files: Sequence[PathLike] = (),
        **options: Any,
    ) -> Self:
        """Return the dynamics of a program that reads `state.in` and writes `state.out`.

        Both are raw float64, in a temporary folder in which the program starts. So is `extras.in`,
        which holds the inputs, then the parameters. An exit status other than 0 loses the member.

        Args:
            command: the program and its arguments, as a list. No shell reads them. "{step}" and
                "{seed}" are replaced by the run's numbers.
            dim, noise_cov, executor, options: as for `External`.
            files: are copied into each run's folder, such as a namelist.

        Example:
            >>> persistence = pf.External.from_executable(["cp", "state.in", "state.out"], dim=40)
        """
        return cls(as_executable(command, files), dim, noise_cov, executor, **options)

    @property
    def executor(self) -> Executor | None:
        return self.workers.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self.workers = Workers(executor)

    def mean(self, state: Tensor, step: When) -> Tensor:
        run_eagerly("an External model runs outside torch")
        if self.stands_in:
            return self._stand_in(state)
        runs, moved = self.member_runs(state, step), np.full(state.shape, np.nan)
        rows, failures = moved.reshape(-1, self.state_dim), dict[int, str]()
        for row, outcome in zip(runs, self.outcomes([*runs.values()]), strict=True):
            if outcome.failure is None:
                rows[row] = outcome.state
            else:
                failures[row] = outcome.failure
        if failures:
            number = runs[min(failures)].step
            if len(failures) == len(runs) and not self.may_lose_all:
                raise total_loss(failures, number)
            warn_of_lost(failures, number)
        return torch.from_numpy(moved).to(state)

    def member_runs(self, state: Tensor, when: When) -> dict[int, MemberRun]:
        """By row, for each finite one of the states `(..., d)`."""
        leading, runner = state.shape[:-1], Runner(self.fn, self.timeout, self.isolate)
        members, parameters = _by_row(state, leading), self.keywords.by_row(math.prod(leading))
        inputs = _by_row(inputs_of(when), leading) if self.with_inputs else None
        steps = step_of(when).expand(leading).flatten().tolist()
        # The propagator has seeded torch for this step. Without replacement, no two seeds collide.
        source = np.random.default_rng([torch.initial_seed(), *steps[:1]])
        seeds = 1 + source.choice(SEEDS, len(members), replace=False)
        return {
            row: MemberRun(
                runner,
                members[row],
                steps[row],
                seed=int(seeds[row]),
                inputs=None if inputs is None else inputs[row],
                parameters={name: values[row] for name, values in parameters.items()},
            )
            for row in np.flatnonzero(np.isfinite(members).all(-1)).tolist()
        }

    def outcomes(self, runs: Sequence[MemberRun]) -> list[Outcome]:
        with preserving_global_generators(torch.device("cpu")):  # a run may seed them in here
            return self.workers.outcomes(runs)

    def _stand_in(self, state: Tensor) -> Tensor:
        """A cheap step that, like the real one, leaves torch and reads each row's parameters."""
        moved = _by_row(state, state.shape[:-1])
        for values in self.keywords.by_row(len(moved)).values():
            numbers = values.reshape(len(moved), -1)
            moved = moved + numbers @ np.linspace(1, 2, numbers.shape[1])[:, None]
        return torch.from_numpy(moved).to(state).reshape(state.shape)


class _Keywords(Part):
    """The model's parameters. While one is estimated, it has a leading axis of members."""

    def __init__(self, parameters: Mapping[str, Any] | None) -> None:
        super().__init__()
        self._shapes: dict[str, tuple[int, ...]] = {}
        if parameters is not None:
            check_type("parameters", parameters, Mapping, 'a dictionary such as {"rate": 0.5}')
        for name, value in (parameters or {}).items():
            if not (isinstance(name, str) and name.isidentifier()) or hasattr(self, name):
                raise ValueError(
                    f"parameters has the key {name!r}, which must be an identifier that is no "
                    "attribute of nn.Module"
                )
            self.hold(name, value)
            self._shapes[name] = tuple(getattr(self, name).shape)

    def by_row(self, rows: int) -> dict[str, np.ndarray]:
        return {
            name: np.broadcast_to(_as_array(getattr(self, name)).reshape(-1, *own), (rows, *own))
            for name, own in self._shapes.items()
        }


def _as_array(tensor: Tensor) -> np.ndarray:
    if tensor.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            f"this call {NO_DERIVATIVES}. Use SIR or an ensemble Kalman filter, without gradients"
        )
    return tensor.detach().to("cpu", torch.float64).contiguous().numpy()


def _by_row(tensor: Tensor, leading: Sequence[int]) -> np.ndarray:
    return _as_array(tensor.expand(*leading, -1)).reshape(-1, tensor.shape[-1])


def _check_guards(fn: Any, timeout: float | None, isolate: bool) -> None:
    if not (callable(fn) or isinstance(fn, Program)):
        raise TypeError(
            f"fn must be a function, got {fn!r}. For a compiled model, use External.from_library "
            "or External.from_executable"
        )
    check_type("isolate", isolate, bool, "True or False")
    if timeout is not None:
        check_positive("timeout", timeout)
    if isinstance(fn, Program):
        if not isolate:
            raise ValueError("isolate=False is for functions: a compiled model has its own process")
    elif isolate and not hasattr(os, "fork"):
        raise ValueError("this system cannot fork, so pass isolate=False, or use an executable")
    elif timeout is not None and not isolate:
        raise ValueError("timeout needs isolate=True, since only a process can be stopped")
