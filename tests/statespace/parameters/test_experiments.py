"""Parameters that differ by experiment, against a model built for each."""

import catalog
import driven
import numpy as np
import pytest
import torch
from driven import DrivenCase
from torch.distributions import Normal

import torchpf as pf
from torchpf.run import batches

SCALES = np.array([0.5, 1.0, -0.8])


def cases(kind=DrivenCase, **settings):
    """For each experiment, the case with its own transition and errors, on the same record."""
    found = [kind(**settings) for _ in SCALES]
    for case, scale in zip(found, SCALES, strict=True):
        case.transition, case.error_cov = scale * case.transition, np.diag([2 + scale, 1.5])
        case.sd[:] = np.sqrt(np.diag(case.error_cov))
    return found


def batched(own, **others):
    values = {
        "fn.function.matrix": np.stack([each.transition for each in own]),
        "observation.cov.variance": np.stack([np.diag(each.error_cov) for each in own]),
    }
    return pf.by_experiment(own[1].model(), values | others)


@catalog.each(catalog.EXACT)
def test_every_method_gives_each_experiment_the_answer_of_its_own_model(method, monkeypatch):
    own = cases(feedthrough=driven.case_for(method).feedthrough)
    monkeypatch.setattr(batches, "chunk_size", lambda *_: 29)
    record = own[0].record(16).replace(sd=None)
    driven.assert_each_matches(batched(own), record, method, lambda n, w: own[n].solve(n, w))


def test_the_noise_may_differ_too_and_an_sd_still_comes_first():
    variances, sd = [0.1, 0.5, 2.0], np.array([0.3, 1.0, 2.0])
    values = {"noise_cov.variance": variances, "observation.cov.variance": [1.0, 2.0, 3.0]}
    model, series = pf.by_experiment(catalog.scalar_model(), values), [0.5, -1.0, 2.0]
    record = pf.Observations(
        np.tile(series, (3, 1))[..., None], sd=np.tile(sd[:, None, None], (1, 3, 1))
    )
    result = pf.assimilate(model, record, pf.KalmanFilter())
    for number, (noise, error) in enumerate(zip(variances, sd**2, strict=True)):
        (mean, _), _, log_likelihood = catalog.random_walk(series, noise, error, 0.0, 1.0)
        np.testing.assert_allclose(result.mean[number, :, 0], mean)
        assert float(result.log_likelihood[number]) == pytest.approx(log_likelihood)


class Sensor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("gain", torch.ones((), dtype=torch.float64))

    def forward(self, state):
        return self.gain * state.square()


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@pytest.mark.parametrize("kind", ["operator", "cov", "law"])
def test_any_part_of_the_observation_model_may_differ(kind):
    sensor, model = Sensor(), catalog.scalar_model(noise=0.0, mean=2.0, variance=0.0)
    model.observation = {
        "operator": lambda: pf.GaussianObservation(1.0, sensor),
        "cov": lambda: pf.GaussianObservation(sensor),
        "law": lambda: pf.DistributionObservation(lambda x: Normal(sensor(x), 1.0)),
    }[kind]()
    model.observation.sensor, gains = sensor, torch.tensor([0.25, 2.0]).double()
    law = Normal(2.0, 2 * gains.sqrt()) if kind == "cov" else Normal(4 * gains, 1.0)
    for method in [pf.SIR(2)] + [pf.ETKF(2), pf.KalmanFilter()] * (kind != "law"):
        own = pf.by_experiment(model, {"gain": gains})
        result = pf.assimilate(own, pf.Observations(torch.ones(2, 1, 1)), method)
        torch.testing.assert_close(result.log_likelihood, law.log_prob(torch.ones(2).double()))
        torch.testing.assert_close(result.predicted.flatten(), law.mean.double())


def test_simulations_forecasts_and_further_estimated_parameters_use_them():
    class Growth(Sensor):
        def __init__(self):
            super().__init__()
            self.register_buffer("offset", torch.zeros((), dtype=torch.float64))

        def forward(self, state):
            return self.gain * state + self.offset

    plain = catalog.scalar_model(Growth(), noise=0.0, mean=1.0, variance=0.0)
    model = pf.by_experiment(plain, {"gain": [2.0, 3.0]})
    twin = pf.simulate(model, [1, 2], 2, seed=0)
    assert twin.truth[..., 0].tolist() == [[2, 4], [3, 9]]
    both = pf.with_parameters(model, {"offset": pf.Gaussian(1.0, 0.0)})
    result = pf.assimilate(both, pf.Observations([[[3.0]], [[4.0]]]), pf.KalmanFilter())
    np.testing.assert_allclose(pf.forecast(both, result, [2]).mean[:, 0, 0], [7, 13])
    assert plain.experiment_parameters is None and float(plain.dynamics.fn.function.gain) == 1


@pytest.mark.filterwarnings("error::UserWarning", "ignore::torchpf.AssimilationWarning")
@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_compiled_run_and_a_checkpoint_use_them(tmp_path, compile):
    own, path = cases(), tmp_path / "run.pt"
    model, record = batched(own), own[0].record().replace(sd=None)
    eager = pf.assimilate(model, record, pf.SIR(40), seed=0, checkpoint=path)
    compiled = pf.assimilate(model, record, pf.SIR(40), seed=0, compile=compile)
    torch.testing.assert_close(compiled.mean, eager.mean, atol=1e-4, rtol=0)
    own[2].transition *= 1.01
    with pytest.raises(ValueError, match="of another run"):
        pf.assimilate(batched(own), record, pf.SIR(40), seed=0, checkpoint=path)


def test_a_use_that_a_trace_would_miss_runs_eagerly_although_it_is_idle_at_first():
    gain = torch.ones(1, 1, dtype=torch.float64)
    dynamics = pf.Stepper(lambda x, u: x + u @ gain.mT, 1, with_inputs=True)
    dynamics.register_buffer("gain", gain)
    plain = pf.StateSpaceModel(pf.Gaussian(0, 0), dynamics, pf.GaussianObservation(1.0))
    model = pf.by_experiment(plain, {"gain": [[[2.0]], [[3.0]]]})
    with pytest.warns(UserWarning, match="runs eagerly"):
        twin = pf.simulate(model, [1, 2], 2, inputs=[0.0, 1.0], compile=True)
    assert twin.truth[:, 1, 0].tolist() == [2, 3]


def test_numpy_code_gets_the_right_values_beyond_a_threshold_in_the_inputs_or_is_refused():
    class Melt(torch.nn.Module):
        def __init__(self, threshold):
            super().__init__()
            self.threshold = threshold
            self.register_buffer("rates", torch.ones(2, dtype=torch.float64))

        def forward(self, snow, heat):
            excess = np.maximum(heat.numpy() - self.threshold, 0)
            return snow.numpy() - self.rates.numpy()[0] * excess

    def build(threshold):
        dynamics = pf.Stepper(Melt(threshold), 2, with_inputs=True)
        model = pf.StateSpaceModel(pf.Gaussian(10, 0), dynamics, pf.GaussianObservation(1.0))
        return pf.by_experiment(model, {"rates": [[1.0, 7.0], [3.0, 9.0]]})

    assert pf.simulate(build(5), [1], 2, inputs=[6.0]).truth.tolist() == [[[9, 9]], [[7, 7]]]
    with pytest.raises(ValueError, match="cannot give each particle its own"):
        build(1e9)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"noise_cov.variance": 1.0}, r"must have the shape \(\*batch\)"),
        ({"noise_cov.variance": [1.0, np.nan]}, "holds NaN"),
        ({"noise_cov.variance": [1.0, -1.0]}, "must be positive"),
        ({"noise_cov.variance": [1, 2], "observation.cov.variance": [1, 2, 3]}, "for one batch"),
        ({"nothing": [1.0]}, "values has the key 'nothing'"),
        ({"noise_cov.variance": [1.0, 2.0, 3.0]}, r"a batch of \(3,\), not of \(2,\)"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(ValueError, match=message):
        model = pf.by_experiment(catalog.scalar_model(), values)
        pf.assimilate(model, pf.Observations(torch.ones(2, 1, 1)), pf.SIR(10))
