"""Inference, learning, saving and the command line on the simulated device."""

import copy

import catalog
import earth
import oracles
import pytest
import torch
from catalog import METHODS, each
from device import simulation
from torch.distributions import LogNormal
from walks import Stop

import torchpf as pf
from torchpf.experiment import check
from torchpf.experiment.cli import main

simulation.install()
pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
FLOWS = pf.problems.nile_observations()[:4]
PRIORS = {"noise_cov.variance": LogNormal(7.0, 1.0)}


def assert_agrees(job, tolerance=1e-6):
    """`job(device)` returns tensors, or lists of them."""
    here, there = job("cpu"), job("sim")
    torch.testing.assert_close(there, here, check_device=False, rtol=tolerance, atol=tolerance)


@each(METHODS, variants_are_thorough=True)
def test_a_run_resumes_to_the_same_digits(method, tmp_path):
    case = oracles.LinearCase()
    model = catalog.model_for(method).to("sim")
    whole, first, second = (pf.Assimilation(model, method, seed=0) for _ in range(3))
    for index in range(3):
        whole.update(case.values[index], case.steps[index])
    first.update(case.values[0], case.steps[0])
    torch.save(first.state_dict(), tmp_path / "state.pt")
    second.load_state_dict(torch.load(tmp_path / "state.pt", "cpu", weights_only=True))
    for index in 1, 2:
        second.update(case.values[index], case.steps[index])
    assert torch.equal(second.result().mean, whole.result().mean)


class Stopping:
    def log_metrics(self, metrics, step):
        if step == 3:
            raise Stop


@pytest.mark.parametrize("devices", [("sim", "sim"), ("sim", "cpu"), ("cpu", "sim")])
def test_a_checkpoint_goes_on_wherever_the_model_is(devices, tmp_path):
    job = FLOWS, pf.ETKF(10)
    before, after = (pf.problems.nile().to(each) for each in devices)
    with pytest.raises(Stop):
        pf.assimilate(before, *job, seed=0, checkpoint=tmp_path / "run.pt", logger=Stopping())
    assert (tmp_path / "run.pt").exists()
    resumed = pf.assimilate(after, *job, checkpoint=tmp_path / "run.pt")
    torch.testing.assert_close(resumed.mean, pf.assimilate(after, *job, seed=0).mean)


def test_results_are_saved_scored_and_drawn(tmp_path):
    def job(device):
        model = pf.problems.nile().to(device)
        twin = pf.simulate(model, range(1, 5), batch=2, seed=0)
        result = pf.assimilate(model, twin.observations, pf.SIR(50), seed=0, keep=("particles",))
        result.save(tmp_path / "result.pt")
        assert (loaded := pf.load(tmp_path / "result.pt")).mean.is_cpu
        ahead = pf.forecast(model, result, [6], seed=0)
        result.plot(), ahead.plot(), result.to_xarray(), ahead.to_dataframe()
        scores = pf.scores.rank_histogram, pf.scores.coverage, pf.scores.crps
        checked = pf.verify(model, twin.observations, pf.ETKF(9), leads=2, seed=0).to_dataframe()
        table = torch.tensor(checked.select_dtypes("number").fillna(0).values)
        return loaded.mean, ahead.mean, table, *(score(result, twin.truth) for score in scores)

    assert_agrees(job)


def test_one_analysis():
    members = torch.as_tensor(earth.grid().pack(earth.ensemble()))
    sensors, method = pf.GaussianObservation(0.5, indices=[0, 9]), pf.LETKF(8, 300)
    assert_agrees(
        lambda x: pf.analyse(members.to(x), [9, 11], sensors, method, grid=earth.grid()).particles
    )


@pytest.mark.parametrize(
    "method", [pf.SIR(20), pytest.param(pf.KalmanFilter(), marks=pytest.mark.thorough)], ids=type
)
def test_inference(method, tmp_path):
    def job(device):
        given = pf.problems.nile().to(device), FLOWS
        posterior = pf.infer.sample(*given, PRIORS, method, chains=2, draws=8, warmup=8, seed=0)
        posterior.save(tmp_path / "posterior.pt")
        posterior.plot(), posterior.summary()
        best = pf.infer.maximize(
            *given, PRIORS, method, starts=2, passes=2, gradient_steps=2, seed=0
        )
        return (
            pf.infer.load(tmp_path / "posterior.pt").samples,
            best.parameters,
            pf.infer.smooth(*given, posterior, method, draws=4, seed=0).mean,
            pf.infer.forecast(*given, posterior, method, [6], draws=4, seed=0).mean,
            tuple(pf.infer.log_likelihood(*given, method, replicates=2, seed=0)),
        )

    assert_agrees(job, 1e-5)


def test_parameters_in_the_state_and_by_experiment():
    def job(device):
        model, key = pf.problems.nile().to(device, torch.float32), "noise_cov.variance"
        two = pf.Observations(FLOWS.values.expand(2, -1, -1))
        models = pf.with_parameters(model, PRIORS), pf.by_experiment(model, {key: [900.0, 2000.0]})
        return [pf.assimilate(each, two, pf.SIR(30), seed=0).mean for each in models]

    assert_agrees(job, 1e-5)


def test_learning(tmp_path):
    def model_of(step):
        dynamics = pf.Stepper(step, 6, 0.1)
        return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(0.2))

    twins = pf.simulate(model_of(torch.sin), range(1, 4), batch=10, seed=0)
    untrained = model_of(pf.learn.Corrected(torch.tanh, pf.learn.PeriodicConv().double()))

    def job(device):
        model = pf.learn.train(copy.deepcopy(untrained).to(device), twins, rollout=1, epochs=1)
        history = pf.learn.fit(model, twins.observations, pf.EnKF(8), epochs=2)
        assert model.device.type == device
        pf.learn.save(model, tmp_path / "model.pt")
        loaded = pf.learn.load(tmp_path / "model.pt", into=copy.deepcopy(untrained).to(device))
        return history, list(loaded.parameters())

    assert_agrees(job, 1e-5)


def test_a_learned_proposal():
    model = pf.problems.nile().to("sim")
    proposal = pf.learn.train_proposal(model, FLOWS, epochs=1)
    result = pf.assimilate(model, FLOWS, pf.GuidedProposal(500, proposal), seed=0)
    exact = pf.assimilate(model, FLOWS, pf.KalmanFilter())
    assert (
        (result.mean - exact.mean).abs() < 6 * (exact.variance / result.ess[:, None]).sqrt()
    ).all()


CONFIGS = {
    "run": "method: {name: SIR, particles: 20}\nverify: {leads: 1}",
    "sweep": "method: {grid: [KalmanFilter, {name: ETKF, particles: 9}]}",
    "infer": "method: KalmanFilter\nsample: {chains: 2, draws: 8, warmup: 8}\n"
    "priors: {noise_cov.variance: {name: LogNormal, loc: 7, scale: 1}}",
}


@pytest.mark.parametrize("command", CONFIGS)
def test_the_command_line(command, tmp_path):
    (tmp_path / "flows.csv").write_text("year,flow\n1,1100\n2,1160\n3,960\n")
    record = "problem: nile\nobservations: {path: flows.csv, time: year}\n"
    (tmp_path / "job.yaml").write_text(record + CONFIGS[command])
    with simulation.recording() as ledger:
        words = [command, str(tmp_path / "job.yaml"), "--out", str(tmp_path / "out"), "--debug"]
        assert main([*words, "--device", "sim"]) == 0
    assert ledger.kernels.total() > 200


@pytest.fixture
def small_check(monkeypatch):
    monkeypatch.setattr(check, "PARTICLES", 50)
    monkeypatch.setattr(check, "VARIABLES", 40)


def test_the_check_passes(small_check, capsys):
    assert main(["check", "--device", "sim"]) == 0
    report = capsys.readouterr().out
    assert report.count(" ok\n") == len(check.METHODS) and report.count("speed-up") == 2


def test_the_check_finds_a_fault_of_the_device(small_check, monkeypatch, capsys):
    def slightly_wrong(tensor, *arguments, **options):
        return original(tensor * (1 if tensor.is_cpu else 1.05), *arguments, **options)

    original = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", slightly_wrong)
    monkeypatch.setattr(check, "METHODS", [pf.EnKF(200), pf.KalmanFilter()])
    assert main(["check", "--device", "sim"]) == 1
    assert "1 of the checks FAILED" in capsys.readouterr().out
