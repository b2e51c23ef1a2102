"""Training a proposal on simulations, with no filter (as in Paige & Wood 2016).

In a simulated twin, each step's noise is a draw from its own law given the state and the coming
observation. That law is the best proposal, so maximum likelihood on such pairs approaches it. Every
epoch simulates new twins, and nothing can be overfitted.
"""

import functools
import math
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor, nn

from torchpf.learn.proposals.proposal_network import ProposalNetwork
from torchpf.learn.trainer import run, trainable, warmup_cosine_schedule
from torchpf.methods.guided.steering import shift_and_scale
from torchpf.numerics.random import RandomStream
from torchpf.run.simulate import simulate, simulated_noise
from torchpf.statespace.data.readings import model_steps
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_integer, check_positive, check_type
from torchpf.support.errors import AssimilationError
from torchpf.support.modules import common_format

BATCH_SIZE, BATCHES = 512, 256  # an epoch's steps of Adam, and the simulated steps in each
MOST_NUMBERS = 2**25  # in those steps; a large model gets smaller batches
WITHHELD = 0.05  # of the values in the pairs of the ready network, so that it learns about gaps


class Pairs(NamedTuple):
    """N simulated steps, each with the observation that it led to."""

    noise: Tensor  # (N, p)
    state: Tensor  # (N, d), before the step
    values: Tensor  # (N, k), all of them
    missing: Tensor  # (N, k): those that the record lacks
    steps_left: Tensor  # (N, 1)
    inputs: Tensor  # (N, u), where u may be 0


def train_proposal(
    model: StateSpaceModel,
    observations: Observations,
    proposal: nn.Module | None = None,
    *,
    with_inputs: bool = False,
    epochs: int = 30,
    learning_rate: float = 5e-3,
    seed: int = 0,
    logger: Any = None,
    progress: bool | None = None,
) -> nn.Module:
    """Train a proposal for `GuidedProposal` on twins of the model.

    Args:
        model: the one that will be filtered.
        observations: a record like those to be filtered. The twins take its steps, inputs, errors
            and gaps, but its values are not used.
        proposal: a module, which is trained in place, but for what it shares with the model. By
            default, a new `ProposalNetwork`.
        with_inputs: as in `GuidedProposal`, which must then be given the same.
        epochs: each is 256 steps of Adam on up to 130,000 newly simulated steps of the model.
        learning_rate: Adam's peak rate, between a warm-up and a cosine decay to zero.
        seed: of the twins and of a new network's weights.
        logger: a Lightning logger, or a folder for TensorBoard. It gets "proposal/gain", the mean
            log-ratio of the proposal's density of a step's noise to the model's.
        progress: whether to show a progress bar. By default there is one in a terminal.

    Returns:
        The trained proposal.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
        >>> proposal = pf.learn.train_proposal(model, record, epochs=1)
        >>> result = pf.assimilate(model, record, pf.GuidedProposal(200, proposal), seed=0)
    """
    check_type("model", model, StateSpaceModel, "a StateSpaceModel")
    check_type("observations", observations, Observations, "an Observations")
    check_type("with_inputs", with_inputs, bool, "True or False")
    check_integer("epochs", epochs)
    check_integer("seed", seed, minimum=0)
    check_positive("learning_rate", learning_rate)
    if not model.dynamics.noise_dim:
        raise ValueError(
            "a proposal steers the standard normal noise of a step, but the model takes none"
        )
    if with_inputs and not model.dynamics.with_inputs:
        raise ValueError("with_inputs is True, but the model's dynamics takes none")
    if proposal is not None:
        check_type("proposal", proposal, nn.Module, "an nn.Module")
    training = _Training(model, observations, proposal, with_inputs, learning_rate, seed)
    run(training, epochs, seed, logger, progress, gradient_clip_val=1.0)
    return training.proposal


class _Training(lightning.LightningModule):
    def __init__(
        self,
        model: StateSpaceModel,
        record: Observations,
        proposal: nn.Module | None,
        with_inputs: bool,
        learning_rate: float,
        seed: int,
    ) -> None:
        super().__init__()
        dtype, device = common_format(model)
        self.stream = RandomStream(seed, dtype, device).child("proposal training")
        self.simulated = functools.partial(_simulated_pairs, model, record, with_inputs)
        self.pairs, self.learning_rate = self.simulated(self._seed(0)), learning_rate
        if proposal is None:
            noise, state, values, _, left, inputs = self.pairs
            sizes = state.shape[1], noise.shape[1], values.shape[1], int(left.max())
            proposal = ProposalNetwork(*sizes, inputs=inputs.shape[1], seed=seed).to(device, dtype)
        # A proposal may use parts of the model, which must stay as they are.
        shared, self.model_parts = {id(each) for each in model.parameters()}, list(model.modules())
        self.own = [x for x in trainable("proposal", proposal).values() if id(x) not in shared]
        if not self.own:
            raise ValueError("proposal has nothing to learn but parameters of the model")
        self.proposal, self.format = proposal, common_format(proposal)
        if isinstance(proposal, ProposalNetwork):
            arguments = self._arguments(self.pairs, self.pairs.values)
            first = [each[:1] for each in arguments]
            shift_and_scale(proposal, first, self.pairs.noise[:1].to(first[0]), None)  # a check
            if proposal.untrained:
                proposal.standardize(*arguments)

    def train_dataloader(self) -> range:
        return range(BATCHES)

    def configure_optimizers(self) -> Any:
        adam = torch.optim.Adam(self.own, self.learning_rate)
        return {"optimizer": adam, "lr_scheduler": warmup_cosine_schedule(adam, self.trainer)}

    def on_train_epoch_start(self) -> None:
        for part in self.proposal.modules():
            part.training = part not in self.model_parts
        epoch = self.current_epoch
        pairs = self.simulated(self._seed(epoch)) if epoch else self.pairs
        if isinstance(self.proposal, ProposalNetwork):
            withheld = self.stream.child("gaps").uniform(epoch, pairs.missing.shape) < WITHHELD
            pairs = pairs._replace(missing=pairs.missing | withheld)
        order = self.stream.child("order").uniform(epoch, [len(pairs.noise)]).argsort()
        self.pairs, self.batches = pairs, order.tensor_split(BATCHES)

    def training_step(self, number: int) -> Tensor:
        pairs = Pairs(*(each[self.batches[number]] for each in self.pairs))
        arguments = self._arguments(pairs, pairs.values.masked_fill(pairs.missing, math.nan))
        noise = pairs.noise.to(arguments[0])
        forecast_loss = noise.new_zeros(())
        if isinstance(self.proposal, ProposalNetwork):
            shift, scale, forecast, deviation = self.proposal.guidance(*arguments)
            forecast_loss = _negative_log_density(pairs.values.to(forecast), forecast, deviation)
        else:
            shift, scale = shift_and_scale(self.proposal, arguments, noise, None)
        loss = _negative_log_density(noise, shift, scale)
        if not (loss + forecast_loss).isfinite():
            raise AssimilationError(
                f"the proposal's loss is not finite in epoch {self.current_epoch}. Its scale must "
                "be positive, and it gets NaN for missing values. Or lower learning_rate"
            )
        gain = noise.square().sum(-1).mean() / 2 - loss.detach()
        self.log("proposal/gain", gain, prog_bar=True, on_step=False, on_epoch=True, batch_size=1)
        return loss + forecast_loss

    def _seed(self, epoch: int) -> int:
        """Far from the small seeds of a user's own twins, which must stay fresh."""
        return int(self.stream.child("twins").uniform(epoch, [1]).double() * 2**40) + 2**40

    def _arguments(self, pairs: Pairs, values: Tensor) -> list[Tensor]:
        given = pairs.state, values, pairs.steps_left, pairs.inputs
        return [each.to(self.format[1], self.format[0]) for each in given if each.shape[1]]


def _negative_log_density(drawn: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """Its mean over the rows `(N, n)`, under independent normals and up to a constant."""
    return (((drawn - mean) / deviation).square() / 2 + deviation.log()).sum(-1).mean()


@torch.no_grad()
def _simulated_pairs(
    model: StateSpaceModel, record: Observations, with_inputs: bool, seed: int
) -> Pairs:
    dtype, device = common_format(model)
    ends = torch.tensor(model_steps(record, model.dynamics.dt), device=device)
    steps = torch.arange(int(ends[-1]), device=device)
    coming = torch.searchsorted(ends, steps, right=True)  # the observation after each step
    missing = record.values.to(device).isnan()[..., coming, :]
    if not (useful := int((~missing).any(-1).sum())):
        raise ValueError("observations holds no value after step 0 for a proposal to steer to")
    numbers = model.dynamics.state_dim + model.dynamics.noise_dim
    wanted = BATCHES * max(4, min(BATCH_SIZE, MOST_NUMBERS // (BATCHES * numbers)))
    batch = (math.ceil(wanted / useful), *record.batch)
    inputs, sd = (
        None if table is None else table.expand(*batch, -1, -1)
        for table in (record.inputs, _filled(record.sd))
    )
    observed = record.steps if record.at is None else None
    twin = simulate(model, observed, batch, seed, ("path",), inputs=inputs, sd=sd, at=record.at)
    if (width := twin.observations.values.shape[-1]) != missing.shape[-1]:
        raise ValueError(
            f"the model observes {width} components, but observations has {missing.shape[-1]}"
        )
    assert twin.path is not None
    state, left = twin.path[..., :-1, :], (ends[coming] - steps)[:, None]
    if (counters := model.dynamics.counter_mask) is not None:
        state = state.masked_fill((torch.isin(steps, ends) | (steps == 0))[:, None] & counters, 0)
    driving = state[..., :0]
    if with_inputs and inputs is not None:
        driving = inputs.to(device, dtype)[..., steps if record.at is None else coming, :]
    values = twin.observations.values.to(device)[..., coming, :]
    tables = simulated_noise(model, twin), state, values, missing, left.to(dtype), driving
    kept = ~missing.all(-1).expand(*batch, -1)
    return Pairs(*(each.expand(*batch, -1, -1)[kept] for each in tables))


def _filled(sd: Tensor | None) -> Tensor | None:
    """A twin has every value, so one that the record lacks takes its component's mean error."""
    if sd is None:
        return None
    return sd.where(~sd.isnan(), sd.flatten(0, -2).nanmean(0).nan_to_num(1.0))
