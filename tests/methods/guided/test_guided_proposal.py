import math

import catalog
import driven
import numpy as np
import oracles
import pytest
import torch

import torchpf as pf
from torchpf.statespace import propagation

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
NOISE, ERROR = 0.3, 0.01
CASES = {
    "kalman": oracles.LinearCase(),
    "quadrature": oracles.ScalarCase(state_dependent=True),
    "two modes": oracles.ScalarCase("square"),
}


def optimal(state, values, steps_left):
    """The law of a random walk's step, given the observation."""
    total = NOISE * steps_left + ERROR
    return math.sqrt(NOISE) * (values - state) / total, (1 - NOISE / total).sqrt()


def known_start():
    return catalog.scalar_model(noise=NOISE, error=ERROR, variance=0.0)


def untrained_for(case):
    dim = case.model().dynamics.state_dim
    return pf.learn.ProposalNetwork(dim, dim, case.values.shape[-1], horizon=4)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_an_untrained_and_a_trained_network_match_the_exact_posterior(case):
    network = untrained_for(case)
    before = oracles.assert_matches(case, pf.GuidedProposal(1500, network))
    pf.learn.train_proposal(case.model(), oracles.replicated(case, 1), network, epochs=1)
    after = oracles.assert_matches(case, pf.GuidedProposal(1500, network))
    assert after.ess.mean() > 1.15 * before.ess.mean()


def test_an_untrained_network_gives_sir_draw_for_draw():
    case = oracles.LinearCase()
    guided, plain = (
        pf.assimilate(case.model(), oracles.replicated(case, 3), method, seed=0, keep=("path",))
        for method in (pf.GuidedProposal(50, untrained_for(case)), pf.SIR(50))
    )
    torch.testing.assert_close(guided.path_mean, plain.path_mean)
    torch.testing.assert_close(guided.log_likelihood, plain.log_likelihood)


def test_the_optimal_proposal_gives_each_experiment_its_exact_likelihood(monkeypatch):
    monkeypatch.setitem(propagation.CHUNK, "cpu", 100)  # so that chunks cut through experiments
    values = torch.linspace(-3, 3, 6).double().view(2, 3, 1, 1)
    method = pf.GuidedProposal(40, optimal, free_share=0)
    result = pf.assimilate(known_start(), pf.Observations(values, every=5), method, seed=0)
    law = torch.distributions.Normal(0, values.new_tensor(5 * NOISE + ERROR).sqrt())
    torch.testing.assert_close(result.log_likelihood, law.log_prob(values)[..., 0, 0])
    torch.testing.assert_close(result.ess, torch.full_like(result.ess, 40))


def test_free_particles_rescue_a_proposal_that_is_narrow_and_wrong():
    def wrong(state, values, steps_left):
        return -2.0, 0.1

    case = oracles.ScalarCase("gaussian")
    oracles.assert_matches(case, pf.GuidedProposal(20_000, wrong), bias=0.005)
    with pytest.raises(AssertionError):
        oracles.assert_matches(case, pf.GuidedProposal(20_000, wrong, free_share=0), bias=0.005)


def test_the_proposal_gets_each_steps_inputs_and_restarted_counters():
    seen = []

    def spy(state, values, steps_left, inputs):
        seen.append([each[-1, 0].item() for each in (state, values, steps_left, inputs)])
        return 0.0, 1.0

    counter = pf.Stepper(lambda x, u: x + u, 1, 1e-30, with_inputs=True, reset=[0])
    model = pf.StateSpaceModel(pf.Gaussian([9.0], 0.0), counter, pf.GaussianObservation(1.0))
    record = pf.Observations([3.0, 4.0], steps=[2, 3], inputs=[[1.0], [2.0], [4.0]])
    pf.assimilate(model, record, pf.GuidedProposal(2, spy, with_inputs=True), seed=0)
    np.testing.assert_allclose(seen, [[0, 3, 2, 1], [1, 3, 1, 2], [0, 4, 1, 4]], atol=1e-12)


@pytest.mark.parametrize("kind", [driven.DrivenCase, driven.IrregularCase])
def test_a_network_that_is_trained_with_inputs_matches_kalman(kind):
    case = kind()
    model = case.model()
    network = pf.learn.train_proposal(model, case.record(), with_inputs=True, epochs=1)
    method = pf.GuidedProposal(600, network, with_inputs=True)
    driven.assert_each_matches(model, case.record(24), method, case.solve, path=False)


@pytest.mark.parametrize("answer", [(math.nan, 1.0), (0.0, 0.0), (0.0, -1.0), (0.0, math.inf)])
def test_an_answer_that_cannot_be_used_is_ignored_with_a_warning(answer):
    model, record = catalog.scalar_model(), pf.Observations([0.5, 1.0], every=2)
    with pytest.warns(pf.AssimilationWarning, match="cannot be used.*2 of 2 observations"):
        result = pf.assimilate(model, record, pf.GuidedProposal(50, lambda *_: answer), seed=0)
    torch.testing.assert_close(result.mean, pf.assimilate(model, record, pf.SIR(50), seed=0).mean)


@pytest.mark.filterwarnings("error::torchpf.AssimilationWarning")
def test_nothing_is_steered_towards_a_missing_row():
    record = pf.Observations([math.nan, 0.4], every=2)
    result = pf.assimilate(known_start(), record, pf.GuidedProposal(200, optimal), seed=0)
    assert result.ess[0].item() == pytest.approx(200)
    assert result.log_likelihood_terms[0].item() == pytest.approx(0, abs=1e-12)


def test_the_gradient_of_the_likelihood_is_kalmans():
    values = np.tile([[1.5], [math.nan], [-1.0]], (24, 1, 1))
    slopes = []
    for method in pf.KalmanFilter(), pf.GuidedProposal(1000, optimal):
        noise = torch.nn.Parameter(torch.full((24,), NOISE).double())
        model = pf.by_experiment(known_start(), {"noise_cov.variance": noise})
        record = pf.Observations(values, every=3)
        result = pf.assimilate(model, record, method, seed=0, differentiable=True)
        slopes.append(torch.autograd.grad(result.log_likelihood.sum(), noise)[0])
    oracles.assert_within("gradient", slopes[1], slopes[0][0].item(), 3, 0.01)


class Pull(torch.nn.Module):
    def __init__(self, strength=0.0):
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(strength))
        self.dropout = torch.nn.Dropout(0.5)

    def forward(self, state, values, steps_left):
        assert state.dtype == self.strength.dtype
        return self.dropout(self.strength * (values - state)), 1.0


def test_a_proposal_can_be_trained_through_the_filter():
    model, proposal = catalog.scalar_model(noise=1.0, error=1.0, variance=0.0), Pull()
    record = pf.Observations(np.full((200, 1, 1), 4.0))
    optimizer = torch.optim.Adam(proposal.parameters(), 0.03)
    for seed in range(60):
        method = pf.GuidedProposal(1, proposal, free_share=0)
        result = pf.assimilate(model, record, method, seed=seed, differentiable=True)
        optimizer.zero_grad()
        (-result.log_likelihood.mean()).backward()
        optimizer.step()
    assert proposal.strength.item() == pytest.approx(0.5, abs=0.05)  # the Kalman gain


def test_a_module_keeps_its_dtype_and_mode_and_its_dropout_is_off():
    proposal, record = Pull(0.5), pf.Observations([0.5, 1.0])
    module, function = (
        pf.assimilate(catalog.scalar_model(), record, pf.GuidedProposal(50, each), seed=0)
        for each in (proposal, lambda x, y, _: (0.5 * (y - x), 1.0))
    )
    torch.testing.assert_close(module.mean, function.mean, atol=1e-6, rtol=0)
    assert proposal.dropout.training and proposal.strength.dtype == torch.float32


def test_a_smoother_and_inference_take_it():
    case = oracles.LinearCase()
    method = pf.GuidedProposal(800, catalog.crude_proposal)
    oracles.assert_matches(case, pf.ParticleSmoother(method), path=False)
    model, record = case.model(), pf.Observations(case.values, steps=case.steps)
    value, error = pf.infer.log_likelihood(model, record, method, replicates=20, seed=0)
    assert abs(value - case.exact().log_likelihood) < oracles.SIGMAS * error


def test_a_checkpoint_refuses_another_proposal(tmp_path):
    model, record = catalog.scalar_model(), pf.Observations([0.5, 1.0])
    options = {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    pf.assimilate(model, record, pf.GuidedProposal(20, Pull(0.5)), **options)
    with pytest.raises(ValueError, match="proposal.strength"):
        pf.assimilate(model, record, pf.GuidedProposal(20, Pull(0.6)), **options)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error:torch.compile failed", "error:A part of the model")
def test_a_compiled_run_gives_the_eager_result():
    case = oracles.LinearCase()
    network = untrained_for(case).double()
    torch.nn.init.constant_(network.output.weight, 0.02)
    method = pf.GuidedProposal(100, network, resample_below=0)
    eager, compiled = (
        pf.assimilate(case.model(), oracles.replicated(case, 2), method, seed=0, compile=flag)
        for flag in (False, True)
    )
    torch.testing.assert_close(compiled.log_likelihood, eager.log_likelihood, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("proposal", "options", "error", "message"),
    [
        (None, {}, TypeError, "proposal must be a function or a module"),
        (lambda x, y, n: x, {}, TypeError, "must return a pair"),
        (lambda x, y, n: (x[:, 0], 1.0), {}, ValueError, r"shift of shape \(5, 1\).*\(5,\)"),
        (lambda x, y, n: (x, "1"), {}, TypeError, "its scale as a tensor"),
        (optimal, {"free_share": 2}, ValueError, "free_share"),
        (optimal, {"with_inputs": True}, ValueError, "the dynamics takes none"),
        (pf.learn.ProposalNetwork(2, 1, 1), {}, ValueError, "built for states of 2"),
        (pf.learn.ProposalNetwork(1, 1, 1, inputs=1), {}, ValueError, "with_inputs=True"),
    ],
)
def test_bad_settings(proposal, options, error, message):
    with pytest.raises(error, match=message):
        method = pf.GuidedProposal(5, proposal, **options)
        pf.assimilate(catalog.scalar_model(), pf.Observations([0.0]), method)


def test_a_model_without_noise_is_refused():
    with pytest.raises(ValueError, match="dynamics takes none. These work"):
        model = catalog.scalar_model(noise=0.0)
        pf.assimilate(model, pf.Observations([0.0]), pf.GuidedProposal(5, optimal))


def test_an_ignored_answer_leaves_the_gradient_as_sir_has_it():
    noise = torch.nn.Parameter(torch.tensor(NOISE).double())
    model, record = catalog.scalar_model(noise=noise), pf.Observations([0.5, 1.0], every=2)
    totals = (
        pf.assimilate(model, record, method, seed=0, differentiable=True).log_likelihood
        for method in (pf.GuidedProposal(50, lambda x, y, n: (x * math.nan, 1.0)), pf.SIR(50))
    )
    torch.testing.assert_close(*(torch.autograd.grad(each, noise) for each in totals))
