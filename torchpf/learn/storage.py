"""Saved surrogates: weights, noise, and a recipe for whatever is made of ready parts alone.

A file holds tensors and plain values, never code. So a surrogate with a user's function or network
in it is loaded into one that the user has built again.
"""

from typing import Any

from torch import Tensor, nn

from torchpf.learn.networks import Dense, PeriodicConv
from torchpf.learn.proposals.proposal_network import ProposalNetwork
from torchpf.numerics.linalg.covariance import (
    Covariance,
    DiagonalCovariance,
    FactorCovariance,
    LearnedCovariance,
    LogCholesky,
    LogVariances,
)
from torchpf.statespace.dynamics import AdditiveDynamics
from torchpf.statespace.parameters.extended import DynamicsWithParameters
from torchpf.statespace.space.locations import from_points
from torchpf.statespace.steppers import SDE, Stepper
from torchpf.support.checks import check_type
from torchpf.support.files import PathLike, read_archive, write_archive
from torchpf.support.modules import common_format

NETWORKS = {"Dense": Dense, "PeriodicConv": PeriodicConv, "ProposalNetwork": ProposalNetwork}
COVARIANCES = (DiagonalCovariance, FactorCovariance, LearnedCovariance, LogVariances, LogCholesky)


def save(surrogate: nn.Module, path: PathLike) -> None:
    """Write a network, a dynamics or a whole model to one file, atomically.

    The file holds weights and noise, and never code.

    Args:
        surrogate: what to save.
        path: the file, for `load` to read.

    Example:
        >>> pf.learn.save(pf.Stepper(pf.learn.Dense(3), dim=3, noise_cov=0.1), "surrogate.pt")
    """
    check_type("surrogate", surrogate, nn.Module, "a network, a dynamics or a model")
    noise = {}
    for name, part in _additive_parts(surrogate).items():
        if isinstance(part.noise_cov, DiagonalCovariance):
            noise[name] = part.noise_cov.variance
        elif isinstance(part.noise_cov, FactorCovariance):
            noise[name] = part.noise_cov.root
        elif isinstance(part.noise_cov, LearnedCovariance | LogCholesky):
            noise[name] = part.noise_cov.cholesky(part.noise_cov.matrix)
    content = {"recipe": _recipe(surrogate), "weights": surrogate.state_dict(), "noise": noise}
    write_archive(path, "surrogate", content)


def load(path: PathLike, into: nn.Module | None = None) -> Any:
    """Read what `save` wrote. No code from the file is run.

    Args:
        path: the file.
        into: a surrogate built as the saved one was, which gets its weights and noise in place, and
            is returned. A ready network needs none, nor does a `Stepper` or `SDE` of one.

    Returns:
        The network, dynamics or model.

    Example:
        >>> pf.learn.save(pf.learn.Dense(3, hidden=[8]), "network.pt")
        >>> network = pf.learn.load("network.pt")
    """
    if into is not None:
        check_type("into", into, nn.Module, "a network, a dynamics or a model")
    content = read_archive(path, "surrogate")
    if into is None and isinstance(content, dict) and content.get("recipe", "") is None:
        raise ValueError(
            f"{path} was saved from a surrogate with functions or networks of your own, and holds "
            "no code. Build it again, untrained, and pass it as load(path, into=...)"
        )
    try:
        weights, noise = dict(content["weights"]), content["noise"]
        surrogate = _build(content["recipe"], weights) if into is None else into
        _fill(surrogate, weights, noise)
    except (AttributeError, KeyError, RuntimeError, StopIteration, TypeError, ValueError) as error:
        problem = "is not a valid surrogate" if into is None else "does not match into"
        raise ValueError(f"{path} {problem}: {error}") from error
    return surrogate


def _additive_parts(root: nn.Module) -> dict[str, AdditiveDynamics]:
    """The additive dynamics in `root`, by the prefix that their noise has in a state dict."""
    return {
        f"{name}.noise_cov.".lstrip("."): part
        for name, part in root.named_modules()
        if isinstance(part, AdditiveDynamics)
    }


def _is_learned(covariance: Covariance) -> bool:
    return next(covariance.parameters(), None) is not None


def _recipe(module: Any) -> dict[str, Any] | None:
    """The plain values from which `_build` rebuilds a module, or None if it holds a user's code."""
    if type(module) in NETWORKS.values():
        return {"kind": type(module).__name__, "settings": module.settings}
    settings: dict[str, Any]
    if type(module) is Stepper:
        network, settings = _recipe(module.fn.function), {}
    elif type(module) is SDE and module.diffusion is None:
        network, settings = _recipe(module.drift.function), {"scheme": module.scheme}
    else:
        return None
    if network is None or type(module.noise_cov) not in COVARIANCES:
        return None
    settings |= {"dim": module.state_dim, "dt": module.dt}
    if module.with_inputs:
        settings["with_inputs"] = module.with_inputs
    if (shape := (module.fn if isinstance(module, Stepper) else module.drift).shape) is not None:
        settings["shape"] = list(shape)
    recipe = {"kind": type(module).__name__, "settings": settings, "network": network}
    if (places := module.locations) is not None:
        recipe["space"] = [places.is_spherical, places.has_vertical]
    return recipe


def _build(recipe: dict[str, Any], weights: dict[str, Tensor]) -> nn.Module:
    if recipe["kind"] in NETWORKS:
        dtype = next(value.dtype for name, value in weights.items() if name.endswith("gain"))
        return NETWORKS[recipe["kind"]](**recipe["settings"]).to(dtype)
    options: dict[str, Any] = {}
    if "locations.points" in weights:
        points, period = weights["locations.points"], weights["locations.period"]
        options["locations"] = from_points(points, period, *recipe.get("space", (False, False)))
    if "declared_bounds.lowest" in weights:
        options["bounds"] = weights["declared_bounds.lowest"], weights["declared_bounds.highest"]
    if "counter_mask" in weights:
        options["reset"] = weights["counter_mask"].nonzero()[:, 0]
    kind = {"Stepper": Stepper, "SDE": SDE}[recipe["kind"]]
    return kind(_build(recipe["network"], weights), **recipe["settings"], **options)


def _fill(surrogate: nn.Module, weights: dict[str, Tensor], noise: dict[str, Tensor]) -> None:
    """Load the weights and the noise. All checks come first, so a mismatch changes nothing."""
    dtype, device = common_format(surrogate)
    replaced = {
        prefix: part
        for prefix, part in _additive_parts(surrogate).items()
        if prefix in noise and not _is_learned(part.noise_cov)
    }
    saved, expected = (
        {name: value for name, value in each.items() if not name.startswith(tuple(replaced))}
        for each in (weights, surrogate.state_dict())
    )
    for name in sorted(saved.keys() | expected.keys()):
        found, wanted = (
            tuple(each[name].shape) if name in each else "absent" for each in (saved, expected)
        )
        if found != wanted:
            raise ValueError(f"{name} is {found} in the file, and {wanted} in the surrogate")
    covariances = {}
    for prefix, part in replaced.items():
        numbers = noise[prefix].detach().to(device, dtype)
        if numbers.ndim and len(numbers) != part.state_dim:
            raise ValueError(f"its noise is for {len(numbers)} components, not {part.state_dim}")
        covariances[part] = (
            FactorCovariance(numbers)
            if numbers.ndim == 2
            else DiagonalCovariance(numbers, part.state_dim)
        )
    surrogate.load_state_dict(saved, strict=False)
    for part, covariance in covariances.items():
        part.noise_cov, part.noise_dim = covariance, covariance.rank
    for wrapper in reversed(list(surrogate.modules())):  # the innermost first
        if isinstance(wrapper, DynamicsWithParameters):
            wrapper.noise_dim = wrapper.inner.noise_dim
