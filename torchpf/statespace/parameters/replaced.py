"""The tensors of a model for which `by_experiment` or `with_parameters` supplies other values."""

from torch import Tensor, nn

from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.parameters.extended import DynamicsWithParameters
from torchpf.statespace.parameters.substitution import Estimated, Substitution


def replaced_tensors(root: nn.Module) -> list[Tensor]:
    """Those that `root` still holds, although they have no effect on it."""
    estimated = [each for plan in _substitutions(root) for each in plan.estimated]
    return [tensor for each in estimated for tensor in each.tensors()]


def experiment_tensors(root: nn.Module) -> list[Estimated]:
    """Those that differ by experiment, in the order of the model's table of their values."""
    return [each for plan in _substitutions(root) if not plan.in_state for each in plan.estimated]


def original_dynamics(dynamics: Dynamics) -> Dynamics:
    """The dynamics as it was before any of its tensors were replaced."""
    while isinstance(dynamics, DynamicsWithParameters):
        dynamics = dynamics.inner
    return dynamics


def _substitutions(root: nn.Module) -> list[Substitution]:
    # That of the dynamics also lists the tensors that only the observation model reads.
    parts = (each for each in root.modules() if isinstance(each, DynamicsWithParameters))
    return [part.substitution for part in parts]
