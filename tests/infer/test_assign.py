import math

import pytest
import torch

import torchpf as pf

RECORD = pf.problems.nile_observations()[:20]


def river(memory=1.0, noise=1469.1, error=15099.0):
    holder = torch.nn.Module()
    holder.register_buffer("memory", kept := torch.tensor(memory, dtype=torch.float64))
    dynamics = pf.Stepper(lambda x: kept * x, 1, noise)  # a closure over the same tensor
    dynamics.holder = holder
    return pf.StateSpaceModel(pf.Gaussian(1000.0, 1e6), dynamics, pf.GaussianObservation(error))


def likelihood(model):
    return pf.assimilate(model, RECORD, pf.KalmanFilter()).log_likelihood.item()


def test_the_model_is_then_one_that_was_built_with_those_values():
    model = river()
    values = {"memory": 0.98, "noise_cov.variance": 500, "observation.cov.variance": 9000.0}
    pf.infer.assign(model, values)
    assert likelihood(model) == pytest.approx(likelihood(river(0.98, 500.0, 9000.0)), abs=1e-9)


@pytest.mark.parametrize(
    "values, message",
    [
        ({"noise_cov.variance": -1}, "must be positive"),
        ({"noise_cov.variance": [1, 2]}, "shape"),
        ({"noise_cov.variance": math.nan}, "NaN"),
        ({"rate": 1}, "'rate'"),
    ],
)
def test_a_refused_value_changes_nothing(values, message):
    model = river()
    with pytest.raises(ValueError, match=message):
        pf.infer.assign(model, {"memory": 0.5} | values)
    assert likelihood(model) == likelihood(river())


def test_a_tensor_that_the_model_no_longer_reads_is_refused():
    model = pf.by_experiment(river(), {"memory": [1.0, 0.9]})
    with pytest.raises(ValueError, match="no effect"):
        pf.infer.assign(model, {"memory": 0.7})
