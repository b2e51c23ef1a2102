"""The check of a model against a file of format 1.

That format holds the model's tensors and settings by name, and one draw each from the prior, from
the step after it and from an observation. The draws were made of float32 normals.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.numerics.random import RandomStream
from torchpf.run.identity.checksums import SPIN_UP, fixed_numbers, tolerance
from torchpf.run.identity.fingerprint import warn_of_spin_up
from torchpf.run.identity.probes import watching
from torchpf.run.identity.settings import describe, differences, summaries_agree
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.priors import batch_of
from torchpf.support.errors import AssimilationWarning
from torchpf.support.modules import common_format

PARTS = ("prior", "dynamics", "observation")
LARGE = 32  # the format records no processor, so only a vector this long counts as spun up


def changes(
    saved: dict[str, Any],
    model: StateSpaceModel,
    step: int,
    name: str = "model",
    same_device: bool = True,
) -> list[str]:
    """In words, how `model`, which is first observed at `step`, differs from the `saved` one."""
    found = list(differences(saved["dtype"], str(model.dtype), f"{name}.dtype"))
    drift = 0.0
    for key, value in _named(model).items():
        # A condition number is derived from the tensors, and magnifies their rounding.
        if key in saved and key not in PARTS and not key.endswith(".condition"):
            changed = list(differences(saved[key], describe(value), f"{name}.{key}"))
            if changed and key.startswith("prior.") and _is_spun_up(saved[key], value):
                changed, drift = [], SPIN_UP
            found += changed
    if found:
        return found
    draws, by_generator, random = _draws(model, step, 0.0)
    moved = None
    for part in PARTS:
        new = describe(draws[part])
        if summaries_agree(saved[part], new) or (part == "dynamics" and random):
            continue  # a random step was not seeded, so its draw cannot be repeated
        moved = moved or _draws(model, step, tolerance(torch.float32))[0]
        slack = float((moved[part] - draws[part]).nan_to_num(0.0, 0.0, 0.0).abs().sum())
        share = drift + tolerance(torch.float32) * (part in by_generator)
        slack += share * saved[part]["checksums"][0]
        if summaries_agree(saved[part], new, slack):
            continue
        if part in by_generator and not same_device:
            warnings.warn(
                f"{name}.{part} cannot be checked against a file of format 1 from another device, "
                "where torch's generator draws otherwise. It is taken to be the same",
                AssimilationWarning,
                stacklevel=4,
            )
        else:
            found.append(f"{name}.{part} has changed")
    if drift and not found:
        warn_of_spin_up(name)
    return found


def _is_spun_up(old: Any, value: Any) -> bool:
    field = isinstance(value, Tensor) and value.ndim == 1 and len(value) >= LARGE
    if not field or not isinstance(old, dict):
        return False
    return summaries_agree(old, describe(value), SPIN_UP / 10 * old["checksums"][0])


def _named(model: StateSpaceModel) -> dict[str, Any]:
    settings = {
        f"{path}.{name}".lstrip("."): value
        for path, module in model.named_modules()
        for name, value in vars(module).items()
        if type(value) in (int, float) and type(module).__module__.startswith("torchpf.")
        if not type(module).__name__.startswith("_")
    }
    return settings | model.state_dict()


def _draws(
    model: StateSpaceModel, step: int, shift: float
) -> tuple[dict[str, Tensor], set[str], bool]:
    """The three draws, those that rest on torch's generator, and whether the step is random."""
    dtype, device = common_format(model)
    used: set[str] = set()
    stream, dynamics = _ShiftedStream("0", dtype, device, shift, used), model.dynamics
    with watching(model):
        start = model.prior.sample(stream.at("prior"), (*batch_of(model.prior), 1))
        start, now = start.flatten(0, -2)[:1], torch.full((), step, device=device)
        seen = model.observation.sample(start.clone(), now, stream.at("errors"), 0)
    noise = start.new_zeros(1, dynamics.noise_dim)
    if dynamics.noise_dim:
        noise = stream.at("dynamics").steps(0, 1, stream.counters(0, dynamics.noise_dim))
    with watching(model) as watch:
        moved = dynamics.advance(start.clone(), noise.to(dtype), torch.zeros_like(now))
    by_generator = set(PARTS) if "prior" in used else {"observation"} if used else set()
    random = watch.drew or bool(dynamics.random)
    return dict(zip(PARTS, (start, moved, seen), strict=True)), by_generator, random


class _ShiftedStream(RandomStream):
    """A stream whose normals are off by about `shift`, as another processor's may be."""

    def __init__(
        self, name: str, dtype: torch.dtype, device: torch.device, shift: float, used: set[str]
    ) -> None:
        super().__init__(name, dtype, device)
        self.shift, self.used = shift, used

    def at(self, name: str | int) -> RandomStream:
        return _ShiftedStream(f"{self.name}/{name}", self.dtype, self.device, self.shift, self.used)

    def normal(self, position: int, shape: Sequence[int], offset: int = 0) -> Tensor:
        return self._shifted(super().normal(position, shape, offset))

    def steps(self, start: int, stop: int, elements: Tensor) -> Tensor:
        return self._shifted(super().steps(start, stop, elements))

    def as_global_generator(self, position: int) -> Any:
        self.used.add(self.name.split("/")[1])
        return super().as_global_generator(position)

    def _shifted(self, normals: Tensor) -> Tensor:
        return normals * (1 + self.shift * fixed_numbers(*normals.shape)).to(normals)
