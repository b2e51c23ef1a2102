"""The set-up of a run: all that is checked or decided before the first observation."""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import Tensor

from torchpf.compilation.compiler import Compiler
from torchpf.compilation.policy import as_compiler
from torchpf.methods.base import Method
from torchpf.methods.requirements import check_model, check_options
from torchpf.numerics.population import Population
from torchpf.numerics.random import resolve_seed
from torchpf.run.positivity import restore_positivity
from torchpf.run.sharding import ShardedPopulation
from torchpf.statespace.data.readings import model_steps
from torchpf.statespace.external.trial_runs import allowing_total_loss
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.randomness import DrawWatch, check_replayable, warn_of_eager_step
from torchpf.support.allocator import raise_thresholds, reusing_memory
from torchpf.support.checks import check_choice, check_type
from torchpf.support.modules import common_format, evaluating


@dataclasses.dataclass(frozen=True)
class PreparedRun:
    """A model and a method that suit each other, with the options of `assimilate`.

    It holds no state of the method. So it can start any number of engines, which share what has
    been compiled, and the model's parameters may change from one to the next.
    """

    model: StateSpaceModel
    method: Method
    keep: frozenset[str]
    on_failure: str  # or "pass", to leave a failure to the log-likelihood alone
    differentiable: bool
    like: Tensor  # a zero in the model's dtype, on its device
    population: Population
    compiler: Compiler
    draw_watch: DrawWatch
    discount: float = 1.0  # of the gradient that a weight inherits, at each observation
    adjoint: bool = False  # as in `Context`

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The modes in which an engine must be started and fed. Entering them takes a moment."""
        self.compiler.forget()
        # One rank may lose its share of the members while the others go on.
        handles_nan = self.on_failure != "raise" or not self.population.whole
        with (
            torch.inference_mode(False),  # in which every Jacobian would be zero
            torch.set_grad_enabled(self.differentiable),
            evaluating(self.model),
            allowing_total_loss(self.model) if handles_nan else contextlib.nullcontext(),
            reusing_memory(),
            self.draw_watch,
        ):
            yield

    def agreed_seed(self, seed: int | None) -> int:
        """`seed`, or a new one, which is the same on every rank."""
        return self.population.agreed(resolve_seed(seed))

    def ensemble_numbers(self, batch: tuple[int, ...]) -> float:
        """How many numbers the ensembles of these experiments hold on this rank."""
        each = self.method.ensemble_size() * self.model.dynamics.state_dim
        return math.prod(batch) * each / self.population.size


def prepare_run(
    model: StateSpaceModel,
    method: Method,
    observations: Observations | None = None,
    *,
    keep: Collection[str] = (),
    compile: bool | str = False,
    on_failure: str = "raise",
    differentiable: bool = False,
    shard: Any = False,
) -> PreparedRun:
    """Check the arguments of `assimilate`. With `observations`, `compile` may be "auto"."""
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type("method", method, Method, "a method with its settings, such as SIR(1000)")
    check_choice("on_failure", on_failure, ("raise", "mask"))
    check_choice(
        "compile", compile, (True, False) if observations is None else ("auto", True, False)
    )
    check_options(method, differentiable=differentiable, sharded=shard is not False)
    check_model(method, model)
    keep = as_keep(keep, ("path", "particles"))
    if "path" in keep:
        check_replayable(model.dynamics)
    warn_of_eager_step(model.dynamics, compile)
    restore_positivity(model)
    dtype, device = common_format(model)
    raise_thresholds()
    run = PreparedRun(
        model,
        method,
        keep,
        on_failure,
        differentiable,
        like=torch.zeros((), dtype=dtype, device=device),
        population=Population() if shard is False else ShardedPopulation(shard, device),
        compiler=as_compiler(compile, device) if observations is None else Compiler(),
        draw_watch=DrawWatch(model, device),
    )
    if observations is None:
        return run
    numbers = run.ensemble_numbers(observations.batch)
    steps = model_steps(observations, model.dynamics.dt)[-1]
    return dataclasses.replace(
        run, compiler=as_compiler(compile, device, numbers, steps, len(observations))
    )


def as_keep(keep: str | Collection[str], choices: Collection[str]) -> frozenset[str]:
    names = frozenset([keep] if isinstance(keep, str) else keep)
    for name in names:
        check_choice("keep", name, choices)
    return names
