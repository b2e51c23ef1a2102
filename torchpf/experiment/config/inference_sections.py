"""The sections of a configuration for `torchpf infer`: the priors, and what to do with them."""

import inspect
from typing import Any

import torch
from torch import distributions

from torchpf import infer
from torchpf.experiment.config import objects
from torchpf.experiment.config.configuration import DEFAULTS, Config

TASKS: dict[str, Any] = {"maximize": infer.maximize, "sample": infer.sample, "smooth": infer.smooth}
SHARED = ("seed", "logger", "checkpoint", "compile", "progress")  # set at the top level, or by us
COUNTS = ("dim", "event_dim", "reinterpreted_batch_ndims", "cache_size", "validate_args")


def tasks_of(config: Config) -> dict[str, Config]:
    """The settings of each task to run, in order. Without any, that is to sample."""
    for key in "keep", "burn_in", "on_failure", "verify", "forecast":
        if config.get(key) != DEFAULTS.get(key):
            raise ValueError(f"{key} has no effect on `torchpf infer`: leave it out")
    tasks = {}
    for name, function in TASKS.items():
        settings = config.get(name, name == "sample" and not config.get("maximize"))
        if not isinstance(settings, bool | dict):
            raise ValueError(f"{name} takes true, false or `key: value` settings, got {settings!r}")
        if settings is not False:
            tasks[name] = {} if settings is True else settings
            arguments = inspect.signature(function).parameters.values()
            known = [x.name for x in arguments if x.kind == x.KEYWORD_ONLY and x.name not in SHARED]
            objects.check_keys(name, tasks[name], known)
    if "sample" not in tasks and ("smooth" in tasks or not tasks):
        raise ValueError("set sample: true, which smooth needs too, or give only maximize")
    return tasks


def build_priors(config: Config) -> dict[str, Any]:
    priors, folder = config.get("priors"), config.get("import_from")
    if not isinstance(priors, dict) or not priors:
        raise ValueError(
            "priors must give a law for each parameter, as in "
            "`priors: {rate: {name: LogNormal, loc: 0, scale: 1}}`"
        )
    built = {}
    for key, spec in priors.items():
        if not (isinstance(spec, dict) and spec.keys() & {"name", "import"}):
            raise ValueError(f"priors.{key} must name a law, such as {{name: Beta, ...}}")
        objects.check(spec := _in_torch(spec), f"priors.{key}", folder)
        try:
            built[str(key)] = objects.build(spec, folder)
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(f"priors.{key}: {error}") from None
    return built


def _in_torch(spec: Any) -> Any:
    """With the names of torch's laws and transforms in full, and their numbers as tensors."""
    if isinstance(spec, list):
        return [_in_torch(each) for each in spec]
    if not isinstance(spec, dict) or spec.get("name") not in distributions.__all__:
        return spec
    arguments = {
        key: value if key in COUNTS else _as_argument(value)
        for key, value in objects.arguments(spec).items()
    }
    return {"name": f"torch.distributions.{spec['name']}"} | arguments


def _as_argument(value: Any) -> Any:
    try:
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        return _in_torch(value)
