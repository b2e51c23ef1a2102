"""Finding a model's tensors by name, and building the parts in which each state has its own."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.linalg.covariance import DiagonalCovariance
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import When
from torchpf.statespace.dynamics import Dynamics, additive_part
from torchpf.statespace.external.trial_runs import standing_in
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observation.base import ObservationModel
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.observation.likelihoods import (
    CauchyObservation,
    GaussianObservation,
    StudentTObservation,
)
from torchpf.statespace.observation.operators import Selection
from torchpf.statespace.parameters import extended
from torchpf.statespace.parameters.substitution import Call, Estimated, Substitution, slots
from torchpf.statespace.parameters.usage import Probe, Trial, attempt, seeded
from torchpf.statespace.priors import JointPrior, Prior, SamplePrior, first_draws
from torchpf.support.modules import Part, common_format, evaluating, shallow_copy

TRIAL_STEPS = (0, 1, 9, 1000)
TRIAL_SCALES = (20.0, 1000.0, -20.0)  # of the inputs


def find_tensors(
    model: StateSpaceModel, argument: str, keys: Iterable[str], in_prior: bool = False
) -> list[Estimated]:
    """Those of the dynamics and the observation model, or with `in_prior` of any part."""
    parts = ("dynamics.", "observation.", "prior.")[: 2 + in_prior]
    estimated: list[Estimated] = []
    for key in keys:
        found = _find(model, argument, key, parts)
        if any(each.originals[0] is found.originals[0] for each in estimated):
            raise ValueError(f"{argument} names {found.name} twice")
        estimated.append(found)
    return estimated


def trial_law(model: StateSpaceModel, values: Tensor) -> JointPrior:
    """Of first states and `values` `(N, q)`. Trial calls can only tell rows apart that differ."""
    rows = values.detach().cpu().double()
    return JointPrior([model.prior, SamplePrior(torch.cat([rows, 0.99 * rows]).numpy())])


def extended_parts(
    model: StateSpaceModel, joint: JointPrior, estimated: Sequence[Estimated], in_state: bool
) -> tuple[Dynamics, ObservationModel, list[str]]:
    """The parts that give each state its own values, and the tensors that neither reads.

    Args:
        joint: the law of the states and the values to try them with.
    """
    with extending(model, joint, estimated, in_state) as extension:
        extension.check_prior()
        return extension.dynamics(), extension.observation(), extension.unused()


@contextlib.contextmanager
def extending(
    model: StateSpaceModel, joint: JointPrior, estimated: Sequence[Estimated], in_state: bool
) -> Iterator["Extension"]:
    """An `Extension`, in the modes that its trial calls need."""
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        evaluating(model),
        standing_in(model),
        seeded(model.device),
        warnings.catch_warnings(action="ignore"),
    ):
        yield Extension(model, joint, tuple(estimated), in_state)


def _find(model: StateSpaceModel, argument: str, key: str, parts: tuple[str, ...]) -> Estimated:
    """The one tensor of these parts whose name ends with `key`."""
    everywhere = slots(model)
    tensors = {
        name: tensor
        for name, *_, tensor in everywhere
        if name.startswith(parts)
        and not name.endswith(".marker")
        and tensor.is_floating_point()
        and ".locations." not in name
        and ".declared_bounds." not in name
    }
    matches = [name for name in tensors if f".{name}".endswith(f".{key}")]
    # The first name of a tensor of the dynamics or the operator goes before all other names.
    first = dict(model.named_parameters()) | dict(model.named_buffers())
    preferred = [
        name
        for name in matches
        if name in first and name.startswith(("dynamics.", "observation.operator."))
    ]
    matches = preferred or matches
    if len({id(tensors[name]) for name in matches}) != 1:
        raise ValueError(
            f"{argument} has the key {key!r}, which must be the end of exactly one of these "
            f"names: {', '.join(matches or tensors)}. Only the tensors of an nn.Module have names"
        )
    name, tensor = matches[0], tensors[matches[0]]
    holders = dict.fromkeys((owner, slot) for _, owner, slot, each in everywhere if each is tensor)
    if any(isinstance(each, DiagonalCovariance) and each.rank < each.dim for each, _ in holders):
        raise ValueError(
            f"{argument}[{key!r}] names {name}, which is zero in some components, and those take "
            "no noise whatever its value. Build the model with positive variances. For the "
            'variance of the observations, the key is "observation.cov.variance"'
        )
    return Estimated(name, tuple(tensor.shape), (tensor,), tuple(holders))


class Extension:
    """Builds each part of the extended model from what trial calls show about the original."""

    def __init__(
        self,
        model: StateSpaceModel,
        prior: JointPrior,
        estimated: tuple[Estimated, ...],
        in_state: bool,
    ) -> None:
        self.model, self.estimated, self.dim = model, estimated, model.dynamics.state_dim
        self.in_state = in_state
        self.stream = RandomStream("trials", model.dtype, model.device)
        self.probes: list[Probe] = []
        self.moves = self._moves(prior)

    def _moves(self, prior: JointPrior) -> list[Trial]:
        """A few particles at each of `TRIAL_STEPS`, each with the noise that moves it on."""
        dynamics, dim = self.model.dynamics, self.dim
        # A count unlike every other size, so that no axis is mistaken for the particle axis.
        sizes = {dim, dynamics.noise_dim, *(size for each in self.estimated for size in each.shape)}
        count = next(size for size in itertools.count(7) if size not in sizes)
        unified = Part()
        unified.add_module("model", self.model)
        unified.add_module("prior", prior)
        unified.unify_dtype_and_device()
        draws = first_draws(unified.prior, RandomStream("trials", *common_format(unified)), count)
        state, trials = draws.to(self.model.device, self.model.dtype), []
        state = torch.cat([dynamics.put_within_bounds(state[:, :dim]), state[:, dim:]], -1)
        inputs = self.model.made_up_inputs()
        for index, number in enumerate(torch.tensor(TRIAL_STEPS, device=state.device)):
            step = self.model.trial_moment(number, inputs)
            noise = self.stream.normal(index, (count, dynamics.noise_dim))
            trials.append(Trial(state, step, (noise,)))
            moved = attempt(dynamics.advance, state[:, :dim].clone(), noise, step)
            if moved is not None and moved.isfinite().all():
                state = torch.cat([moved, state[:, dim:]], -1)
        for scale in () if inputs is None else TRIAL_SCALES:  # to pass the model's thresholds
            assert inputs is not None
            trials.append(trials[0]._replace(step=self.model.trial_moment(number, inputs * scale)))
        return trials

    def _probe(
        self, name: str, function: Call, module: nn.Module, trials: Sequence[Trial]
    ) -> Probe:
        self.probes.append(Probe(name, function, module, self.estimated, trials))
        return self.probes[-1]

    def _plan(self, probe: Probe, companion: Call | None = None) -> Substitution:
        return dataclasses.replace(probe.substitution(companion), in_state=self.in_state)

    def unused(self) -> list[str]:
        """The names of the estimated tensors that certainly have no effect."""
        return [
            each.name
            for index, each in enumerate(self.estimated)
            if not any(probe.unsure or index in probe.read for probe in self.probes)
        ]

    def check_prior(self) -> None:
        def draw(prior: Prior, state: Tensor, step: When, noise: Tensor) -> Tensor:
            return first_draws(prior, self.stream, len(state))

        if read := Probe("the prior", draw, self.model.prior, self.estimated, self.moves[:1]).read:
            raise ValueError(
                f"the prior of the state depends on {self.estimated[min(read)].name}, but "
                "with_parameters draws the two independently. If that is meant, give the prior a "
                "copy, with .detach().clone(). Otherwise extend the state by hand, with one prior "
                "over both"
            )

    def prior(self) -> Substitution | None:
        """How to draw first states with each row's own values, if the prior reads any."""
        trials = [trial._replace(others=()) for trial in self.moves[:1]]
        probe = self._probe("the prior", extended.draw_start, self.model.prior, trials)
        return self._plan(probe) if probe.read else None

    def read_only_by_prior(self) -> set[int]:
        """The indices of the estimated tensors that act on the first state alone."""
        first, *others = self.probes
        return first.read.difference(*(probe.read for probe in others))

    def dynamics(self) -> Dynamics:
        def increment(dynamics: Any, state: Tensor, step: When, noise: Tensor) -> Tensor:
            return dynamics.increment(noise)

        inner = self.model.dynamics
        plan = self._plan(self._probe("the dynamics", extended.advance, inner, self.moves))
        if additive_part(inner) is not None and not (
            inner.noise_dim
            and Probe("the noise", increment, inner, self.estimated, self.moves).read
        ):
            return extended.AdditiveDynamicsWithParameters(inner, plan)
        return extended.DynamicsWithParameters(inner, plan)

    def observation(self) -> ObservationModel:
        inner = self.model.observation
        trials = [trial._replace(others=()) for trial in self.moves]
        if isinstance(inner, AdditiveObservation):
            return self._additive(inner, trials)
        probe = self._probe_law(inner, trials)
        if type(inner) is DistributionObservation and not (
            probe.read or (probe.unsure and inner.with_time and probe.plain.aliases)
        ):
            leading = extended.OfLeading(inner.fn, self.dim, probe.plain)
            places = None if (sensors := inner.sensors()) is None else sensors.locations
            return DistributionObservation(
                leading, with_time=inner.with_time, with_inputs=inner.with_inputs, locations=places
            )
        return extended.ParameterDependentObservation(inner, self._plan(probe, extended.draw))

    def _additive(self, inner: AdditiveObservation, trials: list[Trial]) -> ObservationModel:
        probe = self._probe("the observation operator", extended.read, inner.operator, trials)
        operator = extended.OperatorWithParameters(inner.operator, self.dim, self._plan(probe))
        readings = []
        for state, step, _ in probe.trials:
            predicted = inner.operator.at(state[:, : self.dim].clone(), step).nan_to_num()
            readings.append(Trial(torch.cat([predicted, state[:, self.dim :]], -1), step))
        twin = shallow_copy(inner)
        twin.operator = Selection(None)
        if not (errors := self._probe_law(twin, readings)).read:
            twin.operator = operator
            return twin
        if type(inner) in (GaussianObservation, StudentTObservation, CauchyObservation):
            if not self.in_state and (additive := self._errors_by_experiment(twin, readings)):
                additive.operator = operator
                return additive
            return extended.ParameterDependentObservation(twin, self._plan(errors), operator)
        # A subclass may read the state past its operator.
        whole = self._plan(self._probe_law(inner, trials), extended.draw)
        return extended.ParameterDependentObservation(inner, whole)

    def _errors_by_experiment(
        self, errors: AdditiveObservation, readings: list[Trial]
    ) -> AdditiveObservation | None:
        """Independent errors stay additive, which the Kalman family needs. Others give None."""
        unit: AdditiveObservation
        if isinstance(errors, StudentTObservation):
            unit = StudentTObservation(errors.df, 1.0, period=errors.error_period)
        elif isinstance(errors.cov, DiagonalCovariance):
            unit = GaussianObservation(1.0, period=errors.error_period)
        else:
            return None
        probe = self._probe("the errors", extended.deviations, errors, readings)
        unit.error_stretch = extended.ErrorsByExperiment(errors, self._plan(probe))
        return unit

    def _probe_law(self, observation: ObservationModel, trials: Sequence[Trial]) -> Probe:
        def ones(state: Tensor, step: When) -> Tensor:
            return state.new_ones(len(state), observation.width(state, step))

        size, observed = sum(each.size for each in self.estimated), []
        for index, (state, step, _) in enumerate(trials):
            own = state[:, :-size].clone()
            values = attempt(observation.sample, own, step, self.stream, index)
            if values is None:  # a law may have a density and no sampler
                values = attempt(ones, own, step)
            if values is not None:
                observed.append(Trial(state, step, (values,)))
        return self._probe("the observation model", extended.log_prob, observation, observed)
