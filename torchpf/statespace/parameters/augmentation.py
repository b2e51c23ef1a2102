"""Constant parameters, estimated along with the state by becoming a part of it."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpf.numerics.linalg.covariance import DiagonalCovariance
from torchpf.numerics.random import RandomStream
from torchpf.statespace.dynamics import Dynamics, additive_part
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.observation.likelihoods import (
    AdditiveObservation,
    CauchyObservation,
    GaussianObservation,
    ObservationModel,
    StudentTObservation,
)
from torchpf.statespace.observation.operators import Selection
from torchpf.statespace.parameters import extended
from torchpf.statespace.parameters.substitution import Call, Estimated, slots
from torchpf.statespace.parameters.usage import Probe, Trial, attempt, seeded
from torchpf.statespace.priors import JointPrior, Prior, as_prior, batch_of
from torchpf.support.checks import check_type
from torchpf.support.errors import AssimilationWarning
from torchpf.support.modules import Part, common_format, evaluating, shallow_copy

TRIAL_STEPS = (0, 1, 9, 1000)


def with_parameters(model: StateSpaceModel, priors: Mapping[str, Any]) -> StateSpaceModel:
    """A model whose state ends with some of `model`'s parameters, which stay constant in time.

    Each particle runs the model with its own values, wherever the dynamics or the observation
    model reads the tensors, so the model's code needs no change. A few trial calls check this, and
    a use that cannot be replaced is an error. `model` itself is left as it is.

    Args:
        model: the model to extend.
        priors: the prior of each parameter or buffer, in the order of appending. A key is a name
            from `model.state_dict()`, or the end of one. It must belong to the dynamics or to the
            observation model. A matrix is appended row by row.
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type("priors", priors, Mapping, 'a dictionary such as {"forcing": Gaussian(8, 1)}')
    if not priors:
        raise ValueError("priors must name at least one parameter")
    parts, estimated = [model.prior], list[Estimated]()
    for key, prior in priors.items():
        found = _find(model, key)
        if any(each.originals[0] is found.originals[0] for each in estimated):
            raise ValueError(f"priors names {found.name} twice")
        try:
            parts.append(as_prior(prior, found.size))
        except ValueError as error:
            message = f"priors[{key!r}] must cover the shape {found.shape} of {found.name}: {error}"
            raise ValueError(message) from None
        estimated.append(found)
    joint = JointPrior(parts)
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        evaluating(model),
        seeded(model.device),
        warnings.catch_warnings(action="ignore"),
    ):
        extension = _Extension(model, joint, tuple(estimated))
        extension.check_prior()
        dynamics, observation = extension.dynamics(), extension.observation()
    for name in extension.unused():
        warnings.warn(
            f"the model never reads {name}, so its posterior will be its prior. If the model uses "
            "a value that was computed from it beforehand, compute that value in every call",
            AssimilationWarning,
            stacklevel=2,
        )
    return StateSpaceModel(joint, dynamics, observation)


def _find(model: StateSpaceModel, key: str) -> Estimated:
    """The one tensor of the dynamics or the observation model whose name ends with `key`."""
    everywhere = slots(model)
    tensors = {
        name: tensor
        for name, *_, tensor in everywhere
        if name.startswith(("dynamics.", "observation."))
        and tensor.is_floating_point()
        and ".locations." not in name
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
            f"priors has the key {key!r}, which must be the end of exactly one of these names: "
            f"{', '.join(matches or tensors)}. Only the tensors of an nn.Module have names"
        )
    name, tensor = matches[0], tensors[matches[0]]
    holders = dict.fromkeys((owner, slot) for _, owner, slot, each in everywhere if each is tensor)
    if any(isinstance(each, DiagonalCovariance) and each.rank < each.dim for each, _ in holders):
        raise ValueError(
            f"priors[{key!r}] names {name}, which is zero in some components, and those take no "
            "noise whatever its value. Build the model with positive variances. For the variance "
            'of the observations, the key is "observation.cov.variance"'
        )
    return Estimated(name, tuple(tensor.shape), (tensor,), tuple(holders))


class _Extension:
    """Builds each part of the extended model from what trial calls show about the original."""

    def __init__(
        self, model: StateSpaceModel, prior: JointPrior, estimated: tuple[Estimated, ...]
    ) -> None:
        self.model, self.estimated, self.dim = model, estimated, model.dynamics.state_dim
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
        draws = _draw(unified.prior, RandomStream("trials", *common_format(unified)), count)
        state, trials = draws.to(self.model.device, self.model.dtype), []
        for index, step in enumerate(torch.tensor(TRIAL_STEPS, device=state.device)):
            noise = self.stream.normal(index, (count, dynamics.noise_dim))
            trials.append(Trial(state, step, (noise,)))
            moved = attempt(dynamics.advance, state[:, :dim].clone(), noise, step)
            if moved is not None and moved.isfinite().all():
                state = torch.cat([moved, state[:, dim:]], -1)
        return trials

    def _probe(
        self, name: str, function: Call, module: nn.Module, trials: Sequence[Trial]
    ) -> Probe:
        self.probes.append(Probe(name, function, module, self.estimated, trials))
        return self.probes[-1]

    def unused(self) -> list[str]:
        """The names of the estimated tensors that certainly have no effect."""
        return [
            each.name
            for index, each in enumerate(self.estimated)
            if not any(probe.unsure or index in probe.read for probe in self.probes)
        ]

    def check_prior(self) -> None:
        def draw(prior: Prior, state: Tensor, step: Tensor, noise: Tensor) -> Tensor:
            return _draw(prior, self.stream, len(state))

        if read := Probe("the prior", draw, self.model.prior, self.estimated, self.moves[:1]).read:
            raise ValueError(
                f"the prior of the state depends on {self.estimated[min(read)].name}, but "
                "with_parameters draws the two independently. If that is meant, give the prior a "
                "copy, with .detach().clone(). Otherwise extend the state by hand, with one prior "
                "over both"
            )

    def dynamics(self) -> Dynamics:
        def increment(dynamics: Any, state: Tensor, step: Tensor, noise: Tensor) -> Tensor:
            return dynamics.increment(noise)

        inner = self.model.dynamics
        plan = self._probe("the dynamics", extended.advance, inner, self.moves).substitution()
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
            return DistributionObservation(leading, with_time=inner.with_time)
        return extended.ParameterDependentObservation(inner, probe.substitution(extended.draw))

    def _additive(self, inner: AdditiveObservation, trials: list[Trial]) -> ObservationModel:
        probe = self._probe("the observation operator", extended.read, inner.operator, trials)
        operator = extended.OperatorWithParameters(inner.operator, self.dim, probe.substitution())
        readings = []
        for state, step, _ in probe.trials:
            predicted = inner.operator(state[:, : self.dim].clone(), step).nan_to_num()
            readings.append(Trial(torch.cat([predicted, state[:, self.dim :]], -1), step))
        twin = shallow_copy(inner)
        twin.operator = Selection(None)
        if not (errors := self._probe_law(twin, readings)).read:
            twin.operator = operator
            return twin
        if type(inner) in (GaussianObservation, StudentTObservation, CauchyObservation):
            return extended.ParameterDependentObservation(twin, errors.substitution(), operator)
        # A subclass may read the state past its operator.
        whole = self._probe_law(inner, trials).substitution(extended.draw)
        return extended.ParameterDependentObservation(inner, whole)

    def _probe_law(self, observation: ObservationModel, trials: Sequence[Trial]) -> Probe:
        def ones(state: Tensor, step: Tensor) -> Tensor:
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


def _draw(prior: Any, stream: RandomStream, count: int) -> Tensor:
    """`(count, d)`, from the first experiment if the prior is for a batch."""
    return prior.sample(stream.child("prior"), (*batch_of(prior), count)).flatten(0, -2)[:count]
