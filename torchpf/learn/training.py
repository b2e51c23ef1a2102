"""Training a surrogate on states, by the error of its own forecasts over several steps.

A network that is fitted one step at a time never meets its own errors, and may drift or blow up
once it runs freely. So the loss follows each forecast for `rollout` states.
"""

import dataclasses
import math
from typing import Any, TypeVar

import lightning
import torch
from torch import Tensor, nn

from torchpf.learn.calibration import FORMS, calibrated
from torchpf.learn.networks import Network
from torchpf.learn.trainer import Best, run, trainable, warmup_cosine_schedule
from torchpf.learn.windows import Trajectories, Windows
from torchpf.numerics.random import RandomStream
from torchpf.statespace.dynamics import Dynamics, additive_part
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.priors import SamplePrior
from torchpf.statespace.probe import Trial, probe_dynamics
from torchpf.support.checks import check_choice, check_integer, check_positive, check_type
from torchpf.support.errors import AssimilationError
from torchpf.support.modules import common_format, evaluating, shallow_copy

SAMPLE_VALUES = 2**16  # numbers in the sample of states that sets the units
PERTURBATION = 1e-2  # of a network's standardised output, for a finite difference

Surrogate = TypeVar("Surrogate", bound=Dynamics | StateSpaceModel)


def train(
    surrogate: Surrogate,
    data: Any,
    *,
    stride: int = 1,
    rollout: int = 4,
    epochs: int = 30,
    batch_size: int = 128,
    learning_rate: float = 1e-2,
    validation: float = 0.2,
    covariance: str | None = "auto",
    horizon: int | None = None,
    seed: int = 0,
    logger: Any = None,
    progress: bool | None = None,
) -> Surrogate:
    """Train the parameters in place, and return the surrogate with noise to match its errors.

    Args:
        surrogate: a `Dynamics` that holds a network, or a model with such dynamics.
        data: a `Twin`, the `Result` of a smoother, or states `(*batch, T, d)` at every step from 0.
            Stretches that hold NaN are left out.
        stride: how many steps of the data one step of the surrogate covers.
        rollout: how many states of the data each forecast covers.
        learning_rate: Adam's peak rate, between a warm-up and a cosine decay to zero.
        validation: the share of the data that is held out, to choose the best epoch and the noise.
        covariance: the form of the noise: "full", "diagonal", "auto" for a full matrix where the
            data suffice, or None to keep the noise as it is. Only additive noise is replaced.
        horizon: after how many states the spread is to equal the error; `rollout` by default.
            The interval between observations is a good choice.
        logger: a Lightning logger, or a folder for TensorBoard.
        progress: whether to show a progress bar. By default there is one in a terminal.
    """
    check_integer("epochs", epochs)
    training = RolloutTraining(
        surrogate,
        data,
        stride=stride,
        rollout=rollout,
        batch_size=batch_size,
        learning_rate=learning_rate,
        validation=validation,
        covariance=covariance,
        horizon=horizon,
        seed=seed,
    )
    run(training, epochs, seed, logger, progress, gradient_clip_val=1.0)
    return training.surrogate()


class RolloutTraining(lightning.LightningModule):
    """`train` as a Lightning module: call `trainer.fit(module)`, then `module.surrogate()`.

    It logs "rollout/train_loss" and "rollout/validation_loss", which start near 1.
    """

    units: Tensor

    def __init__(
        self,
        surrogate: Dynamics | StateSpaceModel,
        data: Any,
        *,
        stride: int = 1,
        rollout: int = 4,
        batch_size: int = 128,
        learning_rate: float = 1e-2,
        validation: float = 0.2,
        covariance: str | None = "auto",
        horizon: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.model = surrogate if isinstance(surrogate, StateSpaceModel) else None
        dynamics = surrogate.dynamics if isinstance(surrogate, StateSpaceModel) else surrogate
        example = "a dynamics such as Stepper(network, dim), or a StateSpaceModel"
        check_type("surrogate", dynamics, Dynamics, example)
        horizon = rollout if horizon is None else horizon
        for name, value in {
            "rollout": rollout,
            "horizon": horizon,
            "batch_size": batch_size,
        }.items():
            check_integer(name, value)
        check_integer("seed", seed, minimum=0)
        check_positive("learning_rate", learning_rate)
        check_choice("covariance", covariance, FORMS)
        trainable("surrogate", dynamics)
        self.dynamics, self.covariance, self.seed = dynamics, covariance, seed
        self.batch_size, self.learning_rate, self.best = batch_size, learning_rate, Best()
        dtype, device = common_format(dynamics)
        whole = Trajectories.of(data, stride, dynamics.state_dim)
        whole = dataclasses.replace(whole, states=whole.states.to(device, dtype))
        seen, held_out = whole.split(validation)
        self.seen = Windows(seen, rollout, "training")
        self.held_out = Windows(held_out, rollout, "validation")
        self.calibration = Windows(held_out, horizon, "validation")
        stream = RandomStream(seed, dtype, device).child("units")
        if covariance is not None and additive_part(dynamics) is not None:
            states = self.seen.take(self.seen.thinned(64))[0][:, 0]
            probe_dynamics(
                dynamics, Trial(SamplePrior(states), dynamics.within_bounds, None, stream)
            )
            if dynamics.random:
                raise ValueError(
                    "surrogate draws its own random numbers, which the estimated noise would count "
                    "a second time. Remove the draws from its step, or pass covariance=None"
                )
        with torch.no_grad(), evaluating(dynamics), stream.as_global_generator(0):
            units = _set_units(dynamics, self.seen)
        self.register_buffer("units", units, persistent=False)

    def surrogate(self) -> Any:
        """The surrogate at its best epoch, with the noise that its held-out errors call for."""
        additive = additive_part(self.dynamics)
        if additive is None or self.covariance is None:
            return self.model or self.dynamics
        dtype, device = common_format(additive)
        self.calibration.to(device)
        stream = RandomStream(self.seed, dtype, device).child("calibration")
        dynamics = calibrated(additive, self.calibration, self.covariance, stream)
        if self.model is None:
            return dynamics
        model = shallow_copy(self.model)
        model.dynamics = dynamics
        return model

    def train_dataloader(self) -> range:
        return range(math.ceil(len(self.seen) / self.batch_size))

    def val_dataloader(self) -> range:
        return range(1)

    def configure_optimizers(self) -> Any:
        parameters = trainable("surrogate", self.dynamics).values()
        optimizer = torch.optim.Adam(parameters, self.learning_rate)
        return {
            "optimizer": optimizer,
            "lr_scheduler": warmup_cosine_schedule(optimizer, self.trainer),
        }

    def on_train_start(self) -> None:
        self.dynamics.train()
        self.seen.to(self.device)
        self.held_out.to(self.device)

    def on_train_epoch_start(self) -> None:
        stream = RandomStream(self.seed, torch.float64, self.device).child("order")
        order = stream.child(self.global_rank).uniform(self.current_epoch, [len(self.seen)])
        self.batches = order.argsort().tensor_split(len(self.train_dataloader()))

    def loss(self, windows: Windows, indices: Tensor | slice) -> Tensor:
        return (windows.errors(self.dynamics, indices) / self.units).square().mean()

    def training_step(self, number: int) -> Tensor:
        loss = self.loss(self.seen, self.batches[number])
        if not loss.isfinite():
            self.best.restore(self.dynamics)
            raise AssimilationError(
                f"rollouts overflowed in epoch {self.current_epoch}. Lower learning_rate or rollout"
            )
        self.log("rollout/train_loss", loss, on_step=False, on_epoch=True, batch_size=1)
        return loss

    def validation_step(self, _: int) -> None:
        chosen = self.held_out.thinned(16 * self.batch_size)
        loss = self.loss(self.held_out.to(self.device), chosen)
        self.log("rollout/validation_loss", loss, prog_bar=True, batch_size=1)
        self.best.offer(float(loss), self.dynamics)

    def on_train_end(self) -> None:
        self.best.restore(self.dynamics)


def _set_units(dynamics: Dynamics, windows: Windows) -> Tensor:
    """Standardise untrained ready networks, and return the size `(length, d)` of typical errors."""
    chosen = windows.thinned(max(64, SAMPLE_VALUES // dynamics.state_dim))
    fresh = [each for each in dynamics.modules() if isinstance(each, Network) and each.untrained]
    inputs: dict[nn.Module, Tensor] = {}
    states, steps = windows.take(chosen)
    hooks = [
        network.register_forward_pre_hook(lambda module, given: inputs.update({module: given[0]}))
        for network in fresh
    ]
    try:
        dynamics.advance(states[:, 0], states.new_zeros(len(steps), dynamics.noise_dim), steps[0])
    finally:
        for hook in hooks:
            hook.remove()
    errors = windows.errors(dynamics, chosen)
    if not errors.isfinite().all():
        raise AssimilationError(
            "the surrogate's forecasts are not finite before any training. Check its dt and stride"
        )
    spread = states[:, 0].std(0, correction=0)
    spread = torch.where(spread > 0, spread, 1.0)
    for network in (each for each in fresh if each in inputs):
        # Set the gain by a finite difference, so that an output of order one can cancel the present
        # error wherever the network sits: as a drift, its effect is dt times that of a step.
        network.standardize(inputs[network])
        bias = network.layers[-1].get_parameter("bias")
        bias.fill_(PERTURBATION)
        response = (windows.errors(dynamics, chosen) - errors)[:, 0] / PERTURBATION
        bias.zero_()
        gain = (errors[:, 0] / spread).norm() / (response / spread).norm()
        network.gain *= gain if 0 < gain < math.inf else 1.0
    # Scale each component by its spread, and give every lead time the same weight in the loss.
    sizes = (errors / spread).square().mean((0, 2)).sqrt()
    return torch.where(sizes > 0, sizes, 1.0)[:, None] * spread
