"""Learning from observations alone: maximise the likelihood that a filter gives them.

The filter runs with `differentiable=True`, so whatever is an `nn.Parameter` of the model can be
fitted: physical constants, noise levels, the prior, the weights of a network.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import Tensor

from torchpf.learn.coordinates import Coordinates
from torchpf.learn.trainer import Best, run, warmup_cosine_schedule
from torchpf.methods.base import Method
from torchpf.run.assimilate import assimilate
from torchpf.run.engine import Engine, Outline
from torchpf.run.preparation import prepare_run
from torchpf.statespace.data.readings import readings_of
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import (
    check_choice,
    check_integer,
    check_number,
    check_positive,
    check_type,
)
from torchpf.support.errors import AssimilationError, AssimilationWarning, warn_caller


def truncated_log_likelihoods(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    truncate: int | None,
    *,
    seed: int | None = None,
    discount: float = 1.0,
) -> Iterator[Tensor]:
    """The log-likelihood `(*batch)` of each stretch of `truncate` observations, with gradients.

    The filter goes on from one stretch to the next, so the values add up to those of `assimilate`.
    The graph is cut between them: memory stays flat, the parameters may be updated in between, and
    the gradient lacks what a parameter does through the state at the start of a stretch.
    `discount` is as in `fit`.
    """
    check_type("observations", observations, Observations, "an Observations")
    truncate = len(observations) if truncate is None else truncate
    check_integer("truncate", truncate)
    check_number("discount", discount, 0, 1)
    run = dataclasses.replace(prepare_run(model, method, differentiable=True), discount=discount)
    seed, window = run.agreed_seed(seed), method.window or len(observations)
    if truncate < len(observations) and truncate % window:
        raise ValueError(f"truncate must be a multiple of the smoother's window, {window}")
    readings, engine = readings_of(observations, run.like, model.dynamics.dt), None
    for first in range(0, len(observations), truncate):
        with run.running():
            stretch = list(itertools.islice(readings, truncate))
            if engine is None:
                engine = Engine(run, Outline.of(stretch[0]), seed)
            else:
                engine.detach()
            engine.feed(stretch)
            terms = engine.result().log_likelihood_terms
            if terms is None:
                raise ValueError(f"{type(method).__name__} gives no likelihood for this model")
            total = terms[..., first:].sum(-1)
        yield total


def fit(
    model: StateSpaceModel,
    observations: Observations,
    method: Method,
    *,
    epochs: int = 100,
    truncate: int | None = None,
    optimizer: str = "auto",
    learning_rate: float = 0.05,
    weight_penalty: float = 0.0,
    validation: Observations | None = None,
    seed: int = 0,
    logger: Any = None,
    progress: bool | None = None,
    discount: float = 1.0,
) -> Tensor:
    """Fit the model's parameters in place, and return the log-likelihood `(epochs,)` as it rose.

    Args:
        observations: the experiments of a batch share the parameters, but for those of
            `by_experiment`.
        epochs: the most passes over the record. L-BFGS stops sooner once it has converged.
        truncate: cut the gradient, and take a step, after every so many observations.
        optimizer: "lbfgs", "adam", or "auto" for L-BFGS where the gradient is exact and has no
            noise: with `KalmanFilter` and without `truncate`.
        learning_rate: the peak of Adam's, relative to each parameter's size if that exceeds one.
        weight_penalty: the precision of a Gaussian prior on the parameters named "weight", which
            keeps a network from learning the noise of a short record.
        validation: other observations. The parameters that explain them best are kept.
        logger: a Lightning logger, or a folder for TensorBoard.
        progress: whether to show a progress bar. By default there is one in a terminal.
        discount: for particle filters, the share of its gradient that a weight hands on at each
            observation. On a long record 0.97 gives far less noise than 1, for a little bias.
    """
    check_integer("epochs", epochs)
    module = MaximumLikelihood(
        model,
        observations,
        method,
        truncate=truncate,
        optimizer=optimizer,
        learning_rate=learning_rate,
        weight_penalty=weight_penalty,
        validation=validation,
        seed=seed,
        discount=discount,
    )
    run(module, epochs, seed, logger, progress)
    if module.lbfgs and module.coordinates.originals and not module.converged:
        # The summed likelihood hides an experiment that is still far from its optimum.
        warn_caller(
            f"L-BFGS has not converged in {epochs} epochs, so some values by experiment may be far "
            "from their best. Raise epochs, or fit fewer experiments at a time"
        )
    return torch.tensor(module.history, dtype=torch.float64, device="cpu")


class MaximumLikelihood(lightning.LightningModule):
    """`fit` as a Lightning module: `trainer.fit(module)` updates the model in place.

    It logs "fit/log_likelihood", "fit/validation_log_likelihood" and each parameter of one number.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        observations: Observations,
        method: Method,
        *,
        truncate: int | None = None,
        optimizer: str = "auto",
        learning_rate: float = 0.05,
        weight_penalty: float = 0.0,
        validation: Observations | None = None,
        seed: int = 0,
        discount: float = 1.0,
    ) -> None:
        super().__init__()
        prepare_run(model, method, differentiable=True)  # checks that the two suit each other
        check_type("observations", observations, Observations, "an Observations")
        if validation is not None:
            _check_validation(model, validation)
        if truncate is not None:
            check_integer("truncate", truncate)
        check_integer("seed", seed, minimum=0)
        check_choice("optimizer", optimizer, ("auto", "lbfgs", "adam"))
        check_positive("learning_rate", learning_rate)
        check_number("weight_penalty", weight_penalty, low=0)
        check_number("discount", discount, 0, 1)
        self.stretches = math.ceil(len(observations) / (truncate or len(observations)))
        if optimizer == "lbfgs" and self.stretches > 1:
            raise ValueError('optimizer="lbfgs" needs the exact gradient; leave out truncate')
        exact = method.capabilities().suits_line_search and self.stretches == 1
        self.lbfgs = optimizer == "lbfgs" or (optimizer == "auto" and exact)
        self.count = int((~observations.values.isnan()).sum())
        if not self.count:
            raise ValueError("observations holds no values to fit to: all are missing")
        self.model, self.method, self.coordinates = model, method, Coordinates(model)
        self.observations, self.validation = observations, validation
        self.truncate, self.learning_rate, self.discount = truncate, learning_rate, discount
        self.weight_penalty, self.seed, self.best = weight_penalty, seed, Best()
        self.history: list[float] = []
        self.converged = False  # only L-BFGS can tell
        self._tried: list[tuple[Tensor, float, Tensor, list[Tensor]]] = []

    def train_dataloader(self) -> range:
        return range(self.stretches)

    def val_dataloader(self) -> range:
        return range(0 if self.validation is None else 1)

    def configure_optimizers(self) -> Any:
        offsets = self.coordinates.parameters()
        if self.lbfgs:
            return torch.optim.LBFGS(
                offsets, max_iter=1, max_eval=25, line_search_fn="strong_wolfe", history_size=30
            )
        adam = torch.optim.Adam(offsets, self.learning_rate, betas=(0.8, 0.95))
        return {"optimizer": adam, "lr_scheduler": warmup_cosine_schedule(adam, self.trainer)}

    def on_train_epoch_start(self) -> None:
        self.history.append(0.0)
        self._stretches = self._pass(self.seed + self.current_epoch)

    def training_step(self, _: int) -> Tensor:
        if self.lbfgs:
            self.history[-1], loss, gradients = self._line_search_point()
        else:
            log_likelihood, loss, gradients = self._evaluate(self._stretches)
            self.history[-1] += log_likelihood
        return self.coordinates.pull_back(loss, gradients)

    def on_train_batch_end(self, *_: Any) -> None:
        self.coordinates.write()
        if self.lbfgs:
            before = self._tried[0][2]
            self.history[-1], after, _gradients = self._line_search_point()
            self._tried = self._tried[-1:]
            if before - after <= 1e-9 * (1 + after.abs()):
                self.trainer.should_stop = self.converged = True

    def on_train_epoch_end(self) -> None:
        self.log("fit/log_likelihood", self.history[-1], prog_bar=True)
        for name, value in self.coordinates.scalars().items():
            self.log(f"fit/{name}", value)

    def validation_step(self, _: int) -> None:
        assert self.validation is not None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AssimilationWarning)
            result = assimilate(
                self.model, self.validation, self.method, seed=self.seed, on_failure="mask"
            )
        assert result.log_likelihood is not None
        score = float(result.log_likelihood.sum())
        self.log("fit/validation_log_likelihood", score, batch_size=1)
        self.best.offer(-score, self.coordinates)

    def on_train_end(self) -> None:
        self.best.restore(self.coordinates)
        self.coordinates.write()

    def _pass(self, seed: int) -> Iterator[Tensor]:
        return truncated_log_likelihoods(
            self.model,
            self.observations,
            self.method,
            self.truncate,
            seed=seed,
            discount=self.discount,
        )

    def _evaluate(self, stretches: Iterator[Tensor]) -> tuple[float, Tensor, list[Tensor]]:
        """The next stretch's log-likelihood, the loss per observed value, and its gradients."""
        targets = self.coordinates.targets
        log_likelihood = next(stretches).sum()
        weights = [each for name, each in targets.items() if name.endswith("weight")]
        penalty = self.weight_penalty * sum(each.square().sum() for each in weights) / 2
        loss = (penalty - self.stretches * log_likelihood) / self.count
        if not loss.requires_grad:
            raise ValueError(f"the likelihood does not depend on {', '.join(targets)}")
        gradients = torch.autograd.grad(loss, list(targets.values()), materialize_grads=True)
        if not torch.stack([each.isfinite().all() for each in gradients]).all():
            raise AssimilationError(
                f"the likelihood's gradient is not finite in epoch {self.current_epoch}. Lower "
                "truncate or learning_rate, or start from parameters for which the model is stable"
            )
        return float(log_likelihood.detach()), loss.detach(), list(gradients)

    def _line_search_point(self) -> tuple[float, Tensor, list[Tensor]]:
        """`_evaluate`, remembered: L-BFGS asks again for the point at which it last stopped."""
        point = torch.nn.utils.parameters_to_vector(self.coordinates.parameters()).detach()
        entry = next((each for each in self._tried if each[0].equal(point)), None)
        if entry is None:
            self.coordinates.write()
            try:
                with torch.enable_grad():
                    entry = (point, *self._evaluate(self._pass(self.seed)))
            except AssimilationError:
                if not self._tried:
                    raise
                # The trial step broke the filter. A high, flat loss sends the search back.
                _, _, loss, gradients = self._tried[0]
                entry = (point, -math.inf, loss + 1 + loss.abs(), [0 * each for each in gradients])
        self._tried.append(entry)
        return entry[1:]


def _check_validation(model: StateSpaceModel, validation: Observations) -> None:
    """Its first use comes only after an epoch has changed the model."""
    check_type("validation", validation, Observations, "an Observations")
    try:
        model.check_inputs(validation.inputs)
        if model.experiment_parameters is not None:
            model.experiment_parameters.columns(validation.batch)
    except ValueError as error:
        raise ValueError(f"validation does not suit the model: {error}") from None
