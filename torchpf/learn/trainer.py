"""Run a Lightning module from a function call, without leaving files or log messages."""

import contextlib
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor, nn

from torchpf.numerics.random import RandomStream
from torchpf.run.loggers import unmuted
from torchpf.statespace.parameters.replaced import replaced_tensors
from torchpf.support.modules import common_format


def trainable(name: str, module: nn.Module) -> dict[str, nn.Parameter]:
    """The parameters in use that need gradients, by name. It is an error if there are none."""
    unused = {id(each) for each in replaced_tensors(module)}
    named = module.named_parameters()
    found = {path: each for path, each in named if each.requires_grad and id(each) not in unused}
    if not found and unused:
        raise ValueError(
            f"{name} has nothing to learn, as the tensors that by_experiment or with_parameters "
            "replaces have no effect. To fit values by experiment, give them as an nn.Parameter"
        )
    if not found:
        raise ValueError(
            f"{name} has nothing to learn. Give it an nn.Module, or an nn.Parameter in the place "
            "of a number; those that a plain function or lambda refers to cannot be found"
        )
    return found


class Best:
    """Keeps a copy of the state that a module had when its score was lowest."""

    def __init__(self) -> None:
        self.score = float("inf")
        self.state: dict[str, Tensor] | None = None

    def offer(self, score: float, module: nn.Module) -> None:
        if score < self.score:
            self.score = score
            self.state = {name: value.clone() for name, value in module.state_dict().items()}

    def restore(self, module: nn.Module) -> None:
        if self.state is not None:
            module.load_state_dict(self.state)


def warmup_cosine_schedule(
    optimizer: torch.optim.Optimizer, trainer: lightning.Trainer, per_epoch: int = 0
) -> dict[str, Any]:
    """Linear warm-up over a twentieth of the steps (at most 200), with cosine annealing.

    `per_epoch` is the number of steps in an epoch, for a loader that does not tell its length.
    """
    total = trainer.estimated_stepping_batches
    total = total if 0 < total < math.inf else per_epoch * (trainer.max_epochs or 0)
    total = total if total > 0 else math.inf  # a trainer without a limit

    def factor(step: int) -> float:
        warm = min(1.0, (step + 1) / min(total / 20, 200))
        return warm * (1 + math.cos(math.pi * step / total)) / 2

    return {"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}


def run(
    module: lightning.LightningModule,
    epochs: int,
    seed: int,
    logger: Any,
    progress: bool | None,
    **settings: Any,
) -> None:
    """Train on the module's own device. `logger` is a Lightning logger, a folder or None."""
    dtype, device = common_format(module)
    if isinstance(logger, str | os.PathLike):
        logger = TensorBoardLogger(os.fspath(logger), name="", default_hp_metric=False)
    modes = {part: part.training for part in module.modules()}
    with _quiet(), unmuted(), torch.enable_grad():
        trainer = lightning.Trainer(
            **_placement(device),
            max_epochs=epochs,
            logger=logger or False,
            enable_progress_bar=sys.stderr.isatty() if progress is None else progress,
            enable_checkpointing=False,
            enable_model_summary=False,
            inference_mode=False,  # filters call autograd while they are being validated
            log_every_n_steps=1,
            num_sanity_val_steps=0,
            **settings,
        )
        try:
            # Dropout in a user's network draws from torch's own generator.
            with RandomStream(seed, dtype, device).as_global_generator(0):
                trainer.fit(module)
        finally:
            module.to(device).zero_grad()  # Lightning hands a module back on the CPU
            for part, mode in modes.items():
                part.training = mode


def _placement(device: torch.device) -> dict[str, Any]:
    """One process on this device, though Lightning would take the tasks of a job for its ranks."""
    settings: dict[str, Any] = {"plugins": [LightningEnvironment()], "devices": 1}
    if device.type == "cuda":
        return settings | {"accelerator": "cuda", "devices": [device.index or 0]}
    return settings | {"accelerator": _AnyAccelerator(), "strategy": SingleDeviceStrategy(device)}


class _AnyAccelerator(CPUAccelerator):
    def setup_device(self, device: torch.device) -> None:
        """A device that holds the model is set up already, even if Lightning does not know it."""


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [each.level for each in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        try:
            for each in loggers:
                each.setLevel(logging.WARNING)
            yield
        finally:
            for each, level in zip(loggers, levels, strict=True):
                each.setLevel(level)
