"""One model, record and method, to be run at many values of some parameters.

The values are the first axis of a batch. Where the model or the method cannot take that, they are
written into the model one after another, and the model's own are put back.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.compilation.policy import as_compiler
from torchpf.infer.bare_kalman import BareKalman
from torchpf.infer.bare_sir import BareSIR
from torchpf.methods.base import Method
from torchpf.methods.kalman.kalman_filter import KalmanFilter
from torchpf.methods.particle.sir import SIR
from torchpf.methods.requirements import check_model
from torchpf.methods.screening import refuse_screening
from torchpf.results.result import Result
from torchpf.run.assimilate import silent_run
from torchpf.run.batches import chunk_size
from torchpf.run.diagnosis.signs import diagnostic_warnings
from torchpf.run.engine import Engine, Outline
from torchpf.run.predictions import Seen
from torchpf.run.preparation import PreparedRun, prepare_run
from torchpf.statespace.data.readings import Reading, model_steps, readings_of
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.parameters.conditional import ConditionalPrior
from torchpf.statespace.parameters.extension import extending, find_tensors, trial_law
from torchpf.statespace.parameters.substitution import Estimated, Substitution
from torchpf.statespace.parameters.table import ParameterTable
from torchpf.statespace.parameters.usage import CannotBatch
from torchpf.statespace.priors import batch_of
from torchpf.support.checks import check_choice, check_type
from torchpf.support.errors import warn_caller
from torchpf.support.modules import shallow_copy, with_children


def estimated_tensors(model: Any, argument: str, keyed: Any) -> dict[str, Estimated]:
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type(argument, keyed, Mapping, "a dictionary, whose keys name tensors of the model")
    if not keyed:
        raise ValueError(f"{argument} must name at least one parameter")
    return dict(zip(keyed, find_tensors(model, argument, keyed, in_prior=True), strict=True))


class Candidates:
    """Gives the likelihood, or the whole result, at any values.

    Args:
        trials: values `(N, q)` with which the model may be tried.
        width: how many values to run at once, if they fit in memory. One shape compiles once.
        runs: about how many such batches there will be, for `compile="auto"`.

    Attributes:
        together: whether the values run as a batch.
        initial: for each estimated tensor, whether it acts on the first state alone.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        record: Observations,
        method: Method,
        estimated: Sequence[Estimated],
        trials: Tensor,
        width: int,
        runs: int,
        compile: bool | str,
    ) -> None:
        check_type("record", record, Observations, "an Observations")
        check_choice("compile", compile, ("auto", True, False))
        refuse_screening(method)
        self.run = prepare_run(model, method, compile=compile is True)
        self.model, self.record, self.method, self.estimated = model, record, method, estimated
        self.initial, self.together = [False] * len(estimated), True
        self._template = model
        self._prior_plan: Substitution | None = None
        self._readings: dict[int, list[Reading]] = {}
        if estimated:
            self._extend(trials)
        steps, experiments = model_steps(record, model.dynamics.dt), math.prod(record.batch)
        fitting = max(1, chunk_size(model, method, steps) // experiments)
        self.width = math.ceil(width / math.ceil(width / fitting)) if self.together else 1
        numbers = self.run.ensemble_numbers((self.width, experiments))
        runs *= math.ceil(width / self.width)
        compiler = as_compiler(compile, model.device, numbers, steps[-1] * runs, len(record) * runs)
        self.run = dataclasses.replace(self.run, on_failure="pass", compiler=compiler)

    def _extend(self, trials: Tensor) -> None:
        model, law = self.model, trial_law(self.model, trials)
        taken = model.experiment_parameters is not None  # its values have the place of these
        parts: list[Any] = []
        with extending(model, law, self.estimated, in_state=taken) as extension:
            for build in extension.prior, extension.dynamics, extension.observation:
                with contextlib.suppress(CannotBatch):  # the others are still checked
                    parts.append(build())
            unused, initial = extension.unused(), extension.read_only_by_prior()
        for name in unused:
            warn_caller(
                f"the model never reads {name}, so the observations say nothing about it. If it "
                "uses a value that was computed from that beforehand, compute it in every call"
            )
        self.initial = [index in initial for index in range(len(self.estimated))]
        self.together = len(parts) == 3 and not taken and not (parts[0] and batch_of(model.prior))
        if self.together:
            self._prior_plan = parts[0]
            self._template = with_children(model, {"dynamics": parts[1], "observation": parts[2]})
            self.together = self._method_takes_a_batch(trials[:1])

    def _method_takes_a_batch(self, values: Tensor) -> bool:
        model = self.batched(self._by_experiment(values))
        try:
            check_model(self.method, model)
        except ValueError:  # it suits the model itself
            return False
        run = dataclasses.replace(self.run, model=model, on_failure="pass")
        if self._prior_plan is not None:
            try:
                with run.running():
                    first = self.readings(1)[:1]
                    Engine(run, Outline.of(first[0]), 0).feed(first, last=True)
            except CannotBatch:
                return False
        return True

    def batched(self, values: Tensor) -> StateSpaceModel:
        """The model for `values` `(*batch, 1 or M, q)`."""
        twin = shallow_copy(self._template)
        table = ParameterTable({"values": values[..., 0, :]}, tuple(values.shape[:-2]))
        twin.experiment_parameters = table
        if self._prior_plan is None:
            return twin
        prior = ConditionalPrior(self.model.prior, self._prior_plan, values)
        return with_children(twin, {"prior": prior})

    def _by_experiment(self, values: Tensor) -> Tensor:
        batch = self.record.batch
        rows = values.to(self.run.like).reshape(len(values), *[1] * len(batch), 1, -1)
        return rows.expand(-1, *batch, -1, -1).contiguous()

    @contextlib.contextmanager
    def at(self, values: Tensor) -> Iterator[StateSpaceModel]:
        """The model for a record from `copies`, with values `(C, q)`. C is at most `width`."""
        if not self.estimated:
            yield self.model
        elif self.together:
            yield self.batched(self._by_experiment(values))
        else:
            with _written(self.estimated, values[0]):
                yield self.model

    def copies(self, count: int) -> Observations:
        """The record, along a new first axis."""
        record = self.record
        tables = {"values": record.values, "sd": record.sd}
        if record.inputs is not None and record.inputs.ndim > 2:
            tables["inputs"] = record.inputs
        return record.replace(
            **{name: x.expand(count, *x.shape) for name, x in tables.items() if x is not None}
        )

    def readings(self, count: int) -> list[Reading]:
        if count not in self._readings:
            dt = self.model.dynamics.dt
            self._readings[count] = list(readings_of(self.copies(count), self.run.like, dt))
        return self._readings[count]

    def terms(self, values: Tensor, seed: int) -> Tensor:
        """Float64 `(C, *batch, T)`: each observation's log-likelihood, at values `(C, q)`.

        It is -inf where the method broke down, and from there on.
        """
        count = len(values)
        padded = values[torch.arange(count + -count % self.width, device=values.device) % count]
        parts = enumerate(padded.split(self.width))
        return torch.cat([self.one_batch(self.run, x, seed + n) for n, x in parts])[:count]

    def log_likelihoods(self, values: Tensor, seed: int) -> Tensor:
        return self.terms(values, seed).flatten(1).sum(1)

    def one_batch(
        self, run: PreparedRun, values: Tensor, seed: int, copies: Tensor | None = None
    ) -> Tensor:
        """`terms`, for at most `width` values, by a variant of `self.run`.

        `copies` `(n, C, *batch, q)` of the values serve the first n observations, one each, and
        the run ends there. Their gradients show where in the record the whole gradient arises.
        """
        readings = self.readings(len(values))
        with self.at(values) as model:
            if copies is not None:
                pairs = zip(readings, copies.to(run.like)[..., None, :].contiguous(), strict=False)
                readings = [each._replace(parameters=own) for each, own in pairs]
            elif (table := model.experiment_parameters) is not None:
                columns = table.columns(Outline.of(readings[0]).batch)
                readings = [each._replace(parameters=columns) for each in readings]
            run = dataclasses.replace(run, model=model, method=_for_likelihood_alone(run.method))
            with run.running():
                engine = Engine(run, Outline.of(readings[0]), seed)
                engine.feed(readings, last=True)
                terms = engine.record.series().get("log_likelihood_terms")
                if terms is None or terms.shape[-1] != len(readings):
                    name = type(self.method).__name__
                    raise ValueError(f"{name} gives no likelihood for this model. SIR gives one")
                return terms.double().masked_fill(~terms.isfinite().cummin(-1).values, -math.inf)

    def result(
        self, model: StateSpaceModel, count: int, seed: int
    ) -> tuple[Result, dict[str, str]]:
        """Of a whole run of a model from `at`, and the warnings that it would give, by kind."""
        run = dataclasses.replace(self.run, model=model, on_failure="mask")
        record = self.copies(count)
        result, name = silent_run(run, record, seed), type(self.method).__name__
        said = diagnostic_warnings(result, self.method, model, Seen.in_record(record, run.like))
        return result, {kind: f"{name}: {message}" for kind, message in said}


def _for_likelihood_alone(method: Method) -> Method:
    if type(method) is SIR:
        return BareSIR(method)
    return BareKalman() if type(method) is KalmanFilter else method


@contextlib.contextmanager
def _written(estimated: Sequence[Estimated], values: Tensor) -> Iterator[None]:
    parts = values.detach().split([each.size for each in estimated])
    pairs = [
        (x.data, part) for each, part in zip(estimated, parts, strict=True) for x in each.tensors()
    ]
    before = [tensor.clone() for tensor, _ in pairs]
    try:
        for tensor, part in pairs:
            tensor.copy_(part.view(tensor.shape))
        yield
    finally:
        for (tensor, _), old in zip(pairs, before, strict=True):
            tensor.copy_(old)
