"""The parents and ancestors that stand behind an ESS."""

import warnings

import catalog
import numpy as np
import pytest
import torch
from oracles import LinearCase

import torchpf as pf

PARTICLE_METHODS = [*catalog.WEIGHTED, "OptimalProposal-adapted", "ImplicitSmoother", "HHPF"]


def run(model, observations, method, **settings):
    """The result, and what its warnings say."""
    with warnings.catch_warnings(record=True, action="always") as said:
        result = pf.assimilate(model, observations, method, seed=0, **settings)
    return result, " ".join(str(each.message) for each in said)


def trend(prior_variance, slope_noise):
    dynamics = pf.Stepper(lambda x: torch.stack([x.sum(-1), x[..., 1]], -1), 2, [1, slope_noise])
    prior = pf.Gaussian([0.0, 0.0], prior_variance)
    return pf.StateSpaceModel(prior, dynamics, pf.GaussianObservation(1.0, indices=[0]))


def effective_distinct(values, log_weights):
    _, groups = np.unique(values, return_inverse=True)
    return 1 / np.sum(np.bincount(groups, np.exp(log_weights.numpy())) ** 2)


@catalog.each(PARTICLE_METHODS)
def test_every_particle_method_counts_both(method):
    case = LinearCase()
    observations = pf.Observations(np.tile(case.values, (3, 1, 1)), steps=case.steps)
    result, said = run(catalog.model_for(method), observations, method)
    parents, ancestors = (result.diagnostics[name] for name in ("parent_ess", "ancestor_ess"))
    assert parents.shape == ancestors.shape == result.ess.shape and not said
    assert (ancestors > 2).all() and (ancestors <= result.ess * (1 + 1e-9)).all()
    assert (parents > 2).all() and (parents <= method.ensemble_size() * (1 + 1e-9)).all()


OTHERWISE_WEIGHTED = "ImplicitSmoother", "ParticleSmoother", "HHPF"


@catalog.each([name for name in PARTICLE_METHODS if name not in OTHERWISE_WEIGHTED])
def test_a_constant_marks_the_ancestors(method):
    """No two draws of the prior share a slope, and nothing changes it afterwards."""
    values = [0.4, 1.0, 1.1, 2.3, 2.2, 3.4, 3.3, 4.6]
    result, _ = run(trend(1.0, 0.0), pf.Observations(values), method, keep=("particles",))
    history = zip(result.particle_history[..., 1], result.log_weight_history, strict=True)
    counted = [effective_distinct(*each) for each in history]
    assert result.diagnostics["ancestor_ess"].tolist() == pytest.approx(counted)
    assert counted[-1] < result.ess[-1] / 1.5 or isinstance(method, pf.BootstrapSmoother)


def test_a_memory_of_the_last_state_marks_the_parents():
    remembering = pf.Stepper(lambda x: x[..., [0, 0]], 2, [0.3, 0.0])
    sensor = pf.GaussianObservation(0.2, indices=[0])
    model = pf.StateSpaceModel(pf.Gaussian([0.0, 0.0], 1.0), remembering, sensor)
    for method in pf.SIR(300, resample_below=1), pf.ImplicitFilter(30, 10):
        result, _ = run(model, pf.Observations([0.4, 1.0, 0.2]), method, keep=("particles",))
        history = zip(result.particle_history[..., 1], result.log_weight_history, strict=True)
        counted = [effective_distinct(*each) for each in history]
        assert result.diagnostics["parent_ess"].tolist() == pytest.approx(counted)


def test_a_high_ess_from_a_few_parents_is_warned_of():
    """The Kalman filter gives the last slope as 1.006, with variance 0.287."""
    observations = pf.Observations([3.1, 4.0, 5.3, 5.9, 7.2, 8.1])
    result, said = run(trend(1e4, 0.01), observations, pf.ImplicitFilter(1000))
    assert result.ess.min() > 900 and result.diagnostics["parent_ess"].min() < 100
    assert "parent_ess fell to" in said or "ancestor_ess fell to" in said
    exact, said = run(trend(1e4, 0.01), observations, pf.KalmanFilter())
    found = [exact.mean[-1, 1].item(), exact.variance[-1, 1].item()]
    assert found == pytest.approx([1.006, 0.287], abs=1e-3) and not said


@pytest.mark.parametrize("slope_noise", [0.0, 0.3])
def test_few_ancestors_matter_only_until_the_noise_has_replaced_them(slope_noise):
    model = trend(1.0, slope_noise)
    twin = pf.simulate(model, steps=range(1, 301), seed=0)
    _, said = run(model, twin.observations, pf.SIR(400))
    assert ("descend from a few ancestors" in said) == (slope_noise == 0)


def test_ten_parents_are_too_few_for_the_geomagnetic_flow():
    model = pf.problems.geomagnetic(sensors=20)
    twin = pf.simulate(model, steps=range(10, 101, 10), batch=3, seed=0)
    _, said = run(model, twin.observations, pf.ImplicitFilter(10))
    assert "collapsed onto a few particles in 3 of 3 experiments" in said
