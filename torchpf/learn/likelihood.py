"""Learning from observations alone: maximise the likelihood that a filter gives them.

The filter runs with `differentiable=True`, so whatever is an `nn.Parameter` of the model can be
fitted: physical constants, noise levels, the prior, the weights of a network.
"""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchpf.learn.coordinates import Coordinates
from torchpf.learn.losses import log_likelihoods, truncated_log_likelihoods
from torchpf.learn.minibatches import Data, as_minibatches, as_records, check_suits
from torchpf.learn.trainer import Best, run, warmup_cosine_schedule
from torchpf.methods.base import Method
from torchpf.numerics.generators import preserving_global_generators
from torchpf.run.assimilate import assimilate
from torchpf.run.preparation import prepare_run
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_choice, check_integer, check_number, check_positive
from torchpf.support.errors import AssimilationError, AssimilationWarning, warn_caller


def fit(
    model: StateSpaceModel,
    observations: Data,
    method: Method,
    *,
    epochs: int = 100,
    truncate: int | None = None,
    optimizer: str = "auto",
    learning_rate: float = 0.05,
    weight_penalty: float = 0.0,
    validation: Data | None = None,
    seed: int = 0,
    logger: Any = None,
    progress: bool | None = None,
    discount: float = 1.0,
) -> Tensor:
    """Fit every `nn.Parameter` of a model to observations, in place, by gradients through a filter.

    Args:
        model: its parameters may be physical constants, variances, the prior, or a network's
            weights. Hold one fixed with `requires_grad_(False)`.
        observations: a record, a list of records of any lengths, or a `DataLoader` of records, with
            a step for each minibatch. All share the parameters, but for those of `by_experiment`.
        method: one whose likelihood has gradients: a Kalman filter, an ensemble Kalman filter,
            `SIR`, `GuidedProposal`, `OptimalProposal` or `ImplicitFilter`.
        epochs: the most passes over the record. L-BFGS stops sooner once it has converged.
        truncate: cut the gradient after every so many observations. On a single record, also take a
            step there.
        optimizer: "lbfgs", "adam", or "auto" for L-BFGS where the gradient is exact and has no
            noise: with `KalmanFilter`, and without `truncate` or a `DataLoader`.
        learning_rate: the peak of Adam's, relative to each parameter's size if that exceeds one.
        weight_penalty: the precision of a Gaussian prior on the parameters named "weight", which
            keeps a network from learning the noise of a short record.
        validation: other observations, in any of those forms. The parameters that explain them best
            are kept.
        seed: of the filter's random numbers. Epoch n draws from `seed + n`.
        logger: a Lightning logger, or a folder for TensorBoard.
        progress: whether to show a progress bar. By default there is one in a terminal.
        discount: for particle filters, the share of its gradient that a weight hands on at each
            observation. On a long record 0.97 gives far less noise than 1, for a little bias.

    Returns:
        The log-likelihood `(epochs,)` as it rose.

    Example:
        >>> model, error = pf.problems.nile(), pf.Covariance.learned(1000.0)
        >>> model.observation = pf.GaussianObservation(error)
        >>> history = pf.learn.fit(model, pf.problems.nile_observations()[:10], pf.KalmanFilter())
        >>> error.variance.item() > 1000
        True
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
    """The Lightning module behind `fit`: `trainer.fit(module)` updates the model in place.

    It logs "fit/log_likelihood", "fit/validation_log_likelihood" and each parameter of one number.

    Args:
        model, observations, method, truncate, discount: as for `fit`.
        optimizer, learning_rate, weight_penalty, validation, seed: as for `fit`.

    Example:
        >>> record = pf.problems.el_nino_observations()[:12]
        >>> module = pf.learn.MaximumLikelihood(pf.problems.el_nino(), record, pf.KalmanFilter())
    """

    def __init__(
        self,
        model: StateSpaceModel,
        observations: Data,
        method: Method,
        *,
        truncate: int | None = None,
        optimizer: str = "auto",
        learning_rate: float = 0.05,
        weight_penalty: float = 0.0,
        validation: Data | None = None,
        seed: int = 0,
        discount: float = 1.0,
    ) -> None:
        super().__init__()
        prepare_run(model, method, differentiable=True)  # checks that the two suit each other
        self.minibatches = as_minibatches("observations", observations)
        self.held_out = None if validation is None else as_minibatches("validation", validation)
        if truncate is not None:
            check_integer("truncate", truncate)
        check_integer("seed", seed, minimum=0)
        check_choice("optimizer", optimizer, ("auto", "lbfgs", "adam"))
        check_positive("learning_rate", learning_rate)
        check_number("weight_penalty", weight_penalty, low=0)
        check_number("discount", discount, 0, 1)
        self.stretches, self.count = _survey(model, "observations", self.minibatches)
        _survey(model, "validation", () if self.held_out is None else self.held_out)
        cut = truncate is not None or isinstance(observations, DataLoader)
        if isinstance(observations, Observations):
            self.stretches = math.ceil(len(observations) / (truncate or len(observations)))
            cut = self.stretches > 1
        if optimizer == "lbfgs" and cut:
            raise ValueError(
                'optimizer="lbfgs" needs the exact gradient; leave out truncate, and give a list '
                "in the place of a DataLoader"
            )
        exact = method.capabilities().suits_line_search and not cut
        self.lbfgs = optimizer == "lbfgs" or (optimizer == "auto" and exact)
        if not self.count:
            raise ValueError("observations holds no values to fit to: all are missing")
        self.model, self.method, self.coordinates = model, method, Coordinates(model)
        self.observations, self.validation = observations, validation
        self.truncate, self.learning_rate, self.discount = truncate, learning_rate, discount
        self.weight_penalty, self.seed, self.best = weight_penalty, seed, Best()
        self.history: list[float] = []
        self.converged = False  # only L-BFGS can tell
        self._tried: list[tuple[Tensor, float, Tensor, list[Tensor]]] = []

    def train_dataloader(self) -> Iterable[Any]:
        single = isinstance(self.observations, Observations)
        return range(self.stretches) if single else self.minibatches

    def val_dataloader(self) -> range:
        return range(0 if self.validation is None else 1)

    def configure_optimizers(self) -> Any:
        offsets = self.coordinates.parameters()
        if self.lbfgs:
            return torch.optim.LBFGS(
                offsets, max_iter=1, max_eval=25, line_search_fn="strong_wolfe", history_size=30
            )
        adam = torch.optim.Adam(offsets, self.learning_rate, betas=(0.8, 0.95))
        schedule = warmup_cosine_schedule(adam, self.trainer, self.stretches)
        return {"optimizer": adam, "lr_scheduler": schedule}

    def on_train_epoch_start(self) -> None:
        self.history.append(0.0)
        if isinstance(self.observations, Observations):
            seed = self.seed + self.current_epoch
            self._stretches = self._pass(self.observations, seed)

    def training_step(self, minibatch: Any) -> Tensor:
        if self.lbfgs:
            self.history[-1], loss, gradients = self._line_search_point()
        else:
            if not isinstance(self.observations, Observations):
                self._stretches = self._pass([minibatch], self.seed + self.global_step)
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
        assert self.held_out is not None
        records = (
            each for minibatch in self.held_out for each in as_records("validation", minibatch)
        )
        score = 0.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AssimilationWarning)
            for seed, record in enumerate(records, self.seed):
                result = assimilate(self.model, record, self.method, seed=seed, on_failure="mask")
                assert result.log_likelihood is not None
                score += float(result.log_likelihood.sum())
        self.log("fit/validation_log_likelihood", score, batch_size=1)
        self.best.offer(-score, self.coordinates)

    def on_train_end(self) -> None:
        self.best.restore(self.coordinates)
        self.coordinates.write()

    def _pass(self, data: Observations | Iterable[Any], seed: int) -> Iterator[Tensor]:
        """The log-likelihoods for each step: of a record's stretches, or of minibatches."""
        model, method, truncate, discount = self.model, self.method, self.truncate, self.discount
        if isinstance(data, Observations):
            return truncated_log_likelihoods(
                model, data, method, truncate, seed=seed, discount=discount
            )
        return (
            log_likelihoods(model, records, method, truncate=truncate, seed=seed, discount=discount)
            for records in data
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
                    single = isinstance(self.observations, Observations)
                    whole = self._pass(self.observations if single else self.minibatches, self.seed)
                    entry = (point, *self._evaluate(whole))
            except AssimilationError:
                if not self._tried:
                    raise
                # The trial step broke the filter. A high, flat loss sends the search back.
                _, _, loss, gradients = self._tried[0]
                entry = (point, -math.inf, loss + 1 + loss.abs(), [0 * each for each in gradients])
        self._tried.append(entry)
        return entry[1:]


def _survey(model: StateSpaceModel, name: str, minibatches: Iterable[Any]) -> tuple[int, int]:
    """Count the minibatches and the values, and check each record before the model is changed."""
    count = values = 0
    with preserving_global_generators(model.device):  # a loader draws its order from them
        for minibatch in minibatches:
            for record in as_records(name, minibatch):
                check_suits(model, record, name)
                values += int((~record.values.isnan()).sum())
            count += 1
        if count and next(iter(minibatches), None) is None:
            raise ValueError(f"{name} can be read only once, but every epoch reads it again")
    return count, values
