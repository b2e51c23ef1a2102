"""Training a surrogate on states, by the error of its own forecasts over several steps.

A network that is fitted one step at a time never meets its own errors, and may drift or blow up
once it runs freely. So the loss follows each forecast for `rollout` states.
"""

import math
from typing import Any, TypeVar

import lightning
import torch
from torch import Tensor, nn

from torchpf.learn.networks import Network
from torchpf.learn.rollouts.calibration import FORMS, calibrated
from torchpf.learn.rollouts.censoring import warn_of_censoring
from torchpf.learn.rollouts.trajectories import Trajectories
from torchpf.learn.rollouts.windows import Windows
from torchpf.learn.trainer import Best, run, trainable, warmup_cosine_schedule
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import as_moment, with_data
from torchpf.statespace.dynamics import Dynamics, additive_part
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.parameters.replaced import experiment_tensors, original_dynamics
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
    inputs: Any = None,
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
    """Train a network on states, in place, and give it noise that matches its errors.

    Args:
        surrogate: a `Dynamics` that holds a network, or a model with such dynamics.
        data: a `Twin`, the `Result` of a smoother, or states `(*batch, T, d)` at every step from 0.
            Stretches that hold NaN are left out.
        inputs: for a surrogate `with_inputs`: `(*batch, N, u)`, or `(N, u)` for all trajectories.
            Row n drives the data from step n to n + 1. By default they are those of a `Twin`.
        stride: how many steps of the data one step of the surrogate covers. That step takes the
            mean of their inputs.
        rollout: how many states of the data each forecast covers, so that the network meets its own
            errors.
        epochs, batch_size: the passes over the data, and the forecasts in a step of Adam.
        learning_rate: Adam's peak rate, between a warm-up and a cosine decay to zero.
        validation: the share of the data that is held out, to choose the best epoch and the noise:
            the last trajectories or, of too few, the end of each.
        covariance: the form of the noise: "full", "diagonal", "auto" for a full matrix from 20
            held-out errors a component, or None to keep the noise as it is. Only additive noise is
            replaced.
        horizon: after how many states the spread is to equal the error; `rollout` by default. The
            interval between observations is a good choice.
        seed: of the order of the minibatches.
        logger: a Lightning logger, or a folder for TensorBoard.
        progress: whether to show a progress bar. By default there is one in a terminal.

    Returns:
        A copy that shares the weights, and has the new noise. Use it, since a filter takes a
        network without noise for exact.

    Example:
        >>> runs = pf.simulate(pf.problems.nile(), range(1, 21), batch=10, seed=0)
        >>> step = pf.Stepper(pf.learn.Dense(1, hidden=[8], residual=True).double(), dim=1)
        >>> learned = pf.learn.train(step, runs, epochs=2)
    """
    check_integer("epochs", epochs)
    training = RolloutTraining(
        surrogate,
        data,
        inputs=inputs,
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
    """The Lightning module behind `train`: call `trainer.fit(module)`, then `module.surrogate()`.

    It logs "rollout/train_loss" and "rollout/validation_loss", which start near 1.

    Args:
        surrogate, data, inputs, stride, rollout, covariance, horizon: as for `train`.
        batch_size, learning_rate, validation, seed: as for `train`.

    Example:
        >>> runs = pf.simulate(pf.problems.nile(), range(1, 21), batch=10, seed=0)
        >>> module = pf.learn.RolloutTraining(pf.Stepper(pf.learn.Dense(1).double(), dim=1), runs)
    """

    units: Tensor

    def __init__(
        self,
        surrogate: Dynamics | StateSpaceModel,
        data: Any,
        *,
        inputs: Any = None,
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
        if experiment_tensors(dynamics):
            raise ValueError(
                "train cannot take a model from by_experiment. Give the surrogate each "
                "trajectory's values among its inputs, or fit it to observations with learn.fit"
            )
        trainable("surrogate", dynamics)
        self.dynamics, self.covariance, self.seed = dynamics, covariance, seed
        self.batch_size, self.learning_rate, self.best = batch_size, learning_rate, Best()
        dtype, device = common_format(dynamics)
        whole = Trajectories.of(data, inputs, stride, dynamics).to(device, dtype)
        if rollout > 1:
            warn_of_censoring(whole.states, dynamics.declared_bounds)
        seen, held_out = whole.split(validation)
        self.seen = Windows(seen, rollout, "training")
        self.held_out = Windows(held_out, rollout, "validation")
        self.calibration = Windows(held_out, horizon, "validation")
        stream = RandomStream(seed, dtype, device).child("units")
        if covariance is not None and additive_part(dynamics) is not None:
            chosen = self.seen.thinned(64)
            prior = SamplePrior(self.seen.states(chosen)[:, 0])
            rows = as_moment(self.seen.moment(chosen)).inputs
            # The largest inputs, as a step may draw only while it is driven.
            row = None if rows is None else rows[rows.abs().sum(-1).argmax()]
            probe_dynamics(
                dynamics, Trial(prior, dynamics.put_within_bounds, row, stream, failures=[])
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
        """Return the surrogate at its best epoch, with noise from its held-out errors."""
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
        return windows.errors(self.dynamics, indices).squares(self.units).mean()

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
    arguments: dict[nn.Module, tuple[Tensor, ...]] = {}
    states, moment = windows.states(chosen)[:, 0], as_moment(windows.moment(chosen))
    # One step and one set of parameters for all: arguments cannot be taken out of a vmap.
    when, plain = with_data(moment, step=moment.step[0]), original_dynamics(dynamics)
    if moment.restarts is not None:  # counters range from zero to their values in the data
        when = with_data(when, restarts=torch.arange(len(states), device=states.device) % 2 == 1)

    def note(network: nn.Module, given: tuple[Any, ...], named: dict[str, Any]) -> None:
        arguments[network] = (*given, *named.values())

    hooks = [network.register_forward_pre_hook(note, with_kwargs=True) for network in fresh]
    try:
        noise = states.new_zeros(len(states), plain.noise_dim)
        plain.advance(states[:, : plain.state_dim], noise, when)
    finally:
        for hook in hooks:
            hook.remove()
    before = windows.errors(dynamics, chosen)
    if not before.raw.isfinite().all():
        raise AssimilationError(
            "the surrogate's forecasts are not finite before any training. Check its dt and stride"
        )
    errors, spread = before.least(), states.std(0, correction=0)
    spread = torch.where(spread > 0, spread, 1.0)
    for network in (each for each in fresh if each in arguments):
        # Set the gain by a finite difference, so that an output of order one can cancel the present
        # error wherever the network sits: as a drift, its effect is dt times that of a step.
        network.standardize(*arguments[network])
        bias = network.layers[-1].get_parameter("bias")
        bias.fill_(PERTURBATION)
        response = (windows.errors(dynamics, chosen).raw - before.raw)[:, 0] / PERTURBATION
        bias.zero_()
        gain = (errors[:, 0] / spread).norm() / (response / spread).norm()
        network.gain *= gain if 0 < gain < math.inf else 1.0
    # Scale each component by its spread, and give every lead time the same weight in the loss.
    sizes = (errors / spread).square().mean((0, 2)).sqrt()
    return torch.where(sizes > 0, sizes, 1.0)[:, None] * spread
