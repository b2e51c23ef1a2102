"""A model tried on its record before a point runs, so that a mismatch fails early."""

import torch

from torchpf.experiment.config.configuration import Config
from torchpf.experiment.execution import inputs
from torchpf.numerics.random import RandomStream
from torchpf.run.identity.probes import watching
from torchpf.statespace.data.readings import model_steps, readings_of
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.statespace.priors import batch_of


def check_kind_of_record(config: Config, model: StateSpaceModel, record: Observations) -> None:
    if model.with_inputs and record.inputs is None:
        remedy = "Give twins.inputs, or name a record that has some as twins.like"
        if not inputs.is_simulated(config):
            remedy = (
                "Name their columns as observations.inputs, or a file as observations.inputs_from"
            )
            if "name" in config["twins" if "twins" in config else "observations"]:
                remedy = "The function that makes the record must give it inputs="
        raise ValueError(f"the model takes inputs, but there are none. {remedy}")
    model.check_inputs(record.inputs)
    like = torch.zeros((), dtype=model.dtype, device=model.device)
    model.check_record_kind(next(readings_of(record, like, model.dynamics.dt)))


def trial_step(model: StateSpaceModel, record: Observations) -> int:
    """Take one step, so that a broken model fails early. Return the number of observed values."""
    stream, dynamics = RandomStream(0, model.dtype, model.device), model.dynamics
    with watching(model):
        start = model.initial_states(stream, (*batch_of(model.prior), 1)).flatten(0, -2)[:1]
        first = torch.zeros((), dtype=torch.long, device=model.device)
        row = None if record.inputs is None else record.inputs.flatten(0, -2)[0].to(start)
        noise = start.new_zeros(1, dynamics.noise_dim)
        dynamics.advance(start.clone(), noise, model.trial_moment(first, row))
        return model.observed_width(start[0], model_steps(record, dynamics.dt)[0], row)
