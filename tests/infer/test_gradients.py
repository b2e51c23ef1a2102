"""The gradients of a filter's likelihood, and the steps that `maximize` takes with them."""

import dataclasses

import autoregression as ar
import numpy as np
import oracles
import pytest
import torch
from scipy import optimize

import torchpf as pf
from torchpf.infer.candidates import Candidates, estimated_tensors
from torchpf.infer.search.ascent import Ascent, fisher_information, newton_step
from torchpf.infer.unconstrained import space_and_trials
from torchpf.numerics.random import RandomStream

quiet = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def gradients(record, discount, adjoint, copies=16, **options):
    model, values = ar.model(**options), torch.tensor([[0.5, 0.9]], dtype=torch.float64)
    tensors = list(estimated_tensors(model, "priors", ar.priors("rate", "noise")).values())
    candidates = Candidates(model, record, pf.SIR(500), tensors, values, copies, 1, False)
    run = dataclasses.replace(
        candidates.run, differentiable=True, discount=discount, adjoint=adjoint
    )
    values = values.repeat(copies, 1).requires_grad_()
    return torch.autograd.grad(candidates.one_batch(run, values, 0).sum(), values)[0]


def test_the_replayed_gradient_is_that_of_autograd():
    inputs = torch.linspace(-1, 1, 2 * 9).double().view(2, 9, 1)
    record = ar.record(3, every=3, batch=(2,)).replace(inputs=inputs)
    replayed, recorded = (gradients(record, 0.9, x, 3, with_inputs=True) for x in (True, False))
    torch.testing.assert_close(replayed, recorded)


def test_the_gradient_is_the_score_without_a_discount():
    record, point = ar.record(6), np.array([0.5, 0.9])
    exact = optimize.approx_fprime(point, lambda x: ar.kalman(record, rate=x[0], noise=x[1])[0])
    oracles.assert_within("score", gradients(record, 1.0, True, 400), exact, 1.0, 0.02)


@quiet
def test_the_discount_cuts_the_noise_of_the_gradient_in_fit():
    def spread(discount):
        model = pf.by_experiment(
            ar.model(), {"rate": torch.nn.Parameter(torch.full((32,), 0.7).double())}
        )
        record = pf.Observations.stack([ar.record(150)] * 32)
        (total,) = pf.learn.truncated_log_likelihoods(
            model, record, pf.SIR(30), None, seed=0, discount=discount
        )
        return total.detach(), torch.autograd.grad(
            total.sum(), model.experiment_parameters.of_rate
        )[0].std()

    (plain, noisy), (same, calm) = spread(1.0), spread(0.5)
    assert torch.equal(plain, same) and calm < 0.7 * noisy


def ascent_for(model, record, priors, compile=False):
    estimated = estimated_tensors(model, "priors", priors)
    space, trials = space_and_trials(model, priors, estimated)
    tensors = list(estimated.values())
    candidates = Candidates(model, record, pf.SIR(64), tensors, trials, 2, 1, compile)
    return Ascent(candidates, space, 10, 0.9)


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_the_shares_add_up_to_the_whole_gradient(compile):
    record, priors = ar.record(4, every=2, batch=(2,)), ar.priors("rate", "error", "first")
    ascent = ascent_for(ar.model(), record, priors, compile)
    points = torch.tensor([[0.3, -0.2, 0.5], [-1.0, 0.4, 0.0]]).double().requires_grad_()
    shares = ascent.shares(ascent.run, points, 0, 4)[1]
    plain = ascent_for(ar.model(), record, priors)
    run = dataclasses.replace(plain.run, adjoint=False)
    total = plain.candidates.one_batch(run, plain.space.values(points), 0).sum()
    torch.testing.assert_close(shares.sum((1, 2)), torch.autograd.grad(total, points)[0])
    assert shares[:, :, 0, 2].all() and not shares[:, :, 1:, 2].any()


def test_the_information_allows_for_correlated_shares():
    normals = torch.randn(400, 1, 1001, 2, generator=torch.Generator().manual_seed(0)).double()
    shares = normals[:, :, 1:] + torch.tensor([1.0, 0.0]) * normals[:, :, :-1]
    found = fisher_information(shares) / 1000
    # A sum of those has four times the variance, less a tenth of the overlap that windows cut.
    oracles.assert_within("information", found.flatten(1), np.array([3.8, 0, 0, 1.0]), 1.0, 0.01)


def test_a_newton_step_is_exact_nearby_and_limited_from_afar():
    information = torch.tensor([[[5e4, 4.9e4], [4.9e4, 5e4]]]).double()
    offset = torch.tensor([[0.02, -0.01]]).double()
    gradient = offset @ information[0]
    torch.testing.assert_close(newton_step(information, gradient), offset, rtol=2e-3, atol=0)
    far = newton_step(information, 100 * gradient)
    assert float(far @ information[0] @ far.mT) == pytest.approx(4**2, rel=1e-3)


def test_a_start_that_falls_over_a_cliff_goes_back():
    ascent = ascent_for(ar.model(), ar.record(30), ar.priors("error", "noise"))
    stream = RandomStream(0, torch.float64, torch.device("cpu"))
    points = torch.zeros(2, 2).double()
    state = ascent.step(ascent.started(points, points), 0, stream)
    state["points"][1] = -8.0
    after = ascent.step(state, 1, stream)
    assert after["points"][1].tolist() == [-4.0, -4.0] and not after["safe"][1].any()
    assert torch.equal(after["safe"][0], state["points"][0])
    assert torch.equal(after["information"][1], 2 * state["information"][1])


@quiet
@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("settings", [{}, {"jitter": 0.5, "resampler": "stratified"}])
def test_the_filter_without_its_summaries_has_the_same_likelihood(settings, compile):
    model, method = pf.problems.lorenz63_weak(), pf.SIR(50, **settings)
    record = pf.simulate(model, range(20, 201, 20), seed=0).observations
    candidates = Candidates(model, record, method, [], torch.zeros(1, 0), 3, 1, compile)
    whole = pf.assimilate(model, candidates.copies(3), method, seed=7, compile=False)
    assert whole.ess.min() < 25  # so it has resampled
    torch.testing.assert_close(candidates.terms(torch.zeros(3, 0), 7), whole.log_likelihood_terms)
