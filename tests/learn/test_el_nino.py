import numpy as np
import pytest
import torch

import torchpf as pf

FITTED = 552


def exact_log_likelihood(numbers, anomalies):
    """The documented equations, in a textbook Kalman filter."""
    surface, heat, memory, cosine, sine, coupling, heat_memory = numbers
    mean, cov, total = np.zeros(2), np.eye(2), 0.0
    for month, anomaly in enumerate(anomalies):
        seasonal = cosine * np.cos(month * np.pi / 6) + sine * np.sin(month * np.pi / 6)
        step = np.array([[memory + seasonal, coupling], [-coupling, heat_memory]])
        mean, cov = step @ mean, step @ cov @ step.T + np.diag([surface, heat])
        innovation, variance = anomaly - mean[0], cov[0, 0] + 0.01
        total -= (np.log(2 * np.pi * variance) + innovation**2 / variance) / 2
        gain = cov[0] / variance
        mean, cov = mean + gain * innovation, cov - np.outer(gain, gain) * variance
    return total


def test_the_record_runs_month_by_month():
    observations = pf.problems.el_nino_observations()
    months = observations.times[[0, FITTED - 1, -1]].astype("datetime64[M]")
    assert list(map(str, months)) == ["1950-01", "1995-12", "2010-12"]
    assert observations.values[[0, 1, 12], 0].tolist() == [23.11, 24.20, 24.19]


def test_the_constants_maximise_the_likelihood_of_the_years_to_1995():
    model, observations = pf.problems.el_nino(), pf.problems.el_nino_observations()[:FITTED]
    years = observations.values.view(-1, 12).numpy()
    anomalies = (years - years.mean(0)).ravel()
    numbers = torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
    best = exact_log_likelihood(numbers, anomalies)
    result = pf.assimilate(model, observations, pf.KalmanFilter())
    assert result.log_likelihood.item() == pytest.approx(best, abs=1e-8)
    for shift in 0.002 * np.concatenate([np.eye(7), -np.eye(7)]):
        assert exact_log_likelihood(numbers + shift, anomalies) < best


def test_a_correction_starts_at_nothing_and_raises_the_likelihood():
    observations, method = pf.problems.el_nino_observations()[:24], pf.KalmanFilter()
    plain = pf.assimilate(pf.problems.el_nino(), observations, method).log_likelihood.item()
    network = pf.learn.Dense(4, 2, hidden=[4])
    model = pf.problems.el_nino(network).requires_grad_(False)
    untrained = pf.assimilate(model, observations, method).log_likelihood
    assert untrained.dtype == torch.float32 and untrained.item() == pytest.approx(plain, abs=1e-3)
    network.requires_grad_(True)
    assert pf.learn.fit(model, observations, method, epochs=3)[-1] > plain + 0.5
    assert model.dynamics.noise_cov.variance.tolist() == pytest.approx([0.0768, 0.9211])
