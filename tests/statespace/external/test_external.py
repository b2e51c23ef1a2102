"""`External` with the rest of the package, and what it costs in runs of the model."""

import copy
import pickle
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import catalog
import legacy
import numpy as np
import pytest
import torch

import torchpf as pf
from torchpf.compilation.compiler import Compiler
from torchpf.numerics.random import RandomStream
from torchpf.statespace.propagation import CHUNK, Propagator

RECORD = pf.Observations([[0.5, 0.1], [np.nan, 0.3], [0.2, -0.4]], steps=[1, 2, 5])


class Counting(Executor):
    """Notes how many runs are waiting whenever the first of them is asked for."""

    def __init__(self):
        self.runs, self.waiting, self.rounds = 0, 0, []

    def submit(self, run):
        self.runs, self.waiting = self.runs + 1, self.waiting + 1
        future, outcome = Future(), run()

        def result():
            self.rounds += [self.waiting] * bool(self.waiting)
            self.waiting = 0
            return outcome

        future.result = result
        return future


def decay(member, step, inputs=0.0, rate=0.8):
    member *= rate
    return member + 0.1 * step + inputs


def model_of(dynamics, **options):
    prior = pf.Gaussian(np.ones(dynamics.state_dim), 1.0)
    return pf.StateSpaceModel(prior, dynamics, pf.GaussianObservation(0.5, **options))


def external(fn=decay, executor=None, **options):
    return model_of(pf.External(fn, 2, 0.1, executor, isolate=False, **options))


def native(**options):
    def step(x, t, u=0.0):
        return 0.8 * x + 0.1 * t / options.get("dt", 1) + u

    return model_of(pf.Stepper(step, 2, 0.1, with_time=True, **options))


def assert_same_runs(one, other, method, record=RECORD, **options):
    with warnings.catch_warnings(action="ignore", category=pf.AssimilationWarning):
        results = [pf.assimilate(each, record, method, seed=0, **options) for each in (one, other)]
    for name in "mean", "log_likelihood", "path_mean":
        torch.testing.assert_close(*(getattr(each, name) for each in results))
    return results


@pytest.mark.parametrize("name", catalog.DERIVATIVE_FREE)
def test_a_method_without_derivatives_gives_the_result_of_a_stepper(name):
    method = catalog.METHODS[name]
    few = pf.ParticleSmoother(pf.SIR(12)) if name == "ParticleSmoother" else None
    method = few or type(method)(**vars(method) | {"particles": 12})
    assert_same_runs(external(locations=[0, 1]), native(locations=[0, 1]), method)


@pytest.mark.parametrize("method", [pf.KalmanFilter(), pf.ImplicitFilter(5), pf.WeakVar4D()])
def test_a_method_with_derivatives_says_why_it_cannot_run(method):
    with pytest.raises(ValueError, match="External model runs outside torch.*These work.*ETKF"):
        pf.assimilate(external(), RECORD, method)


def test_gradients_are_refused():
    model = external(parameters={"rate": torch.nn.Parameter(torch.tensor(0.8).double())})
    with pytest.raises(ValueError, match="External model runs outside torch"):
        pf.assimilate(model, RECORD, pf.SIR(5), differentiable=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batches_inputs_bounds_counters_paths_and_forecasts(dtype):
    options = {"with_inputs": True, "bounds": (0, None), "dt": 0.5, "reset": [1]}
    models = external(**options).to(dtype), native(**options).to(dtype)
    inputs = np.random.default_rng(0).normal(size=(3, 6, 2))
    twins = [pf.simulate(x, [0, 1, 4], batch=3, inputs=inputs, seed=0) for x in models]
    torch.testing.assert_close(twins[0].truth, twins[1].truth)
    results = assert_same_runs(*models, pf.ETKF(5), twins[0].observations, keep=["path"])
    ahead = [
        pf.forecast(*pair, [6], inputs=inputs, seed=0).mean
        for pair in zip(models, results, strict=True)
    ]
    torch.testing.assert_close(*ahead)


def test_compilation_leaves_the_model_out_and_says_so(monkeypatch):
    monkeypatch.setattr(Compiler, "compiles", lambda self, function: False)  # to save the time
    with pytest.warns(UserWarning, match="External model runs outside torch"):
        assert_same_runs(external(), native(), pf.SIR(5), compile=True)


def test_a_compiled_propagator_makes_no_attempt_on_the_model():
    stream = RandomStream(0, torch.float64, torch.device("cpu"), Compiler(True))
    propagator = Propagator(pf.External(decay, 2, executor=(pool := Counting())), stream)
    with torch.no_grad(), warnings.catch_warnings(action="error", category=UserWarning):
        propagator.advance(torch.ones(3, 2).double(), 0, 1)
    assert pool.runs == 3


def test_the_arrays_of_the_user_are_unharmed():
    def careless(member, step, inputs, gain):
        member[:], inputs[:], gain[:], buffer[:] = 0, 0, 0, member + inputs + gain
        return buffer

    buffer, gain = np.zeros(2), torch.ones(2).double()
    dynamics = pf.External(careless, 2, isolate=False, with_inputs=2, parameters={"gain": gain})
    states, inputs = torch.arange(4.0).double().view(2, 2), torch.ones(2).double()
    moved = dynamics(states, states[:, :0], torch.tensor(0), inputs)
    assert moved.equal(states + 2) and states.sum() == 6 and inputs.sum() == gain.sum() == 2


@pytest.mark.parametrize(
    "options, most",
    [({}, 2), ({"with_inputs": 2}, 2), ({"with_inputs": True}, 0), ({"random": False}, 0)],
)
def test_building_takes_two_runs_at_most_and_a_run_none_beyond_its_own(options, most):
    model = external(executor=(pool := Counting()), **options)
    assert "External" in repr(model) and pool.runs == most
    result = pf.assimilate(model, RECORD.replace(inputs=np.ones((6, 2))), pf.ETKF(7), seed=0)
    assert pool.runs == most + 7 * 5
    pf.forecast(model, result, [6], inputs=np.ones((6, 2)))
    pf.simulate(model, [3], inputs=np.ones((6, 2)))
    assert pool.runs == most + 7 * 6 + 3


def test_a_large_state_comes_all_at_once():
    def noting(x):
        sizes.append(len(x))
        return np.asarray(x)

    dim, pool, sizes = CHUNK["cpu"], Counting(), []
    for dynamics in (
        pf.External(decay, dim, 0.1, pool, isolate=False, random=False),
        pf.Stepper(noting, dim, 0.1, all_at_once=True),
        pf.Stepper(noting, dim, 0.1),
    ):
        model = model_of(dynamics, indices=[0])
        sizes.clear()
        pf.assimilate(model, pf.Observations([1.0, 1.0]), pf.ETKF(3), seed=0)
        assert (sizes or pool.rounds) == ([3, 3] if dynamics.all_at_once else [1] * 6)


def test_a_lost_member_is_not_run_again_and_the_run_goes_on():
    def fragile(member, step):
        seen.append(step)
        if len(seen) == 12:
            raise FloatingPointError("ice too thin")
        return member

    seen = []
    with pytest.warns(pf.AssimilationWarning) as said:
        record = pf.Observations(np.ones((2, 2)), steps=[4, 5])
        result = pf.assimilate(external(fragile, random=False), record, pf.ETKF(5), seed=0)
    assert "member 1 was lost at step 2: the model raised FloatingPointError: ice too" in str(
        said[0]
    )
    assert said[0].filename == __file__ and np.bincount(seen).tolist() == [5, 5, 5, 4, 5]
    assert result.mean.isfinite().all() and result.diagnostics["lost"].tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_a_total_loss_shows_the_message_of_the_model():
    def dry(member, step, inputs):
        if inputs[0] < 0:
            raise ValueError("negative rain")
        return member

    model = external(dry, pool := Counting(), with_inputs=1)
    record = pf.Observations(np.ones((2, 1, 2)), inputs=[[[1.0]], [[-1.0]]])
    with pytest.raises(pf.AssimilationError, match="experiment 1 broke down.*negative rain"):
        pf.assimilate(model, record, pf.ETKF(20))
    assert pool.runs == 2 + 40 + 4
    record = record.replace(inputs=[[-1.0]])
    assert pf.assimilate(model, record, pf.SIR(5), on_failure="mask").failed.all()
    with pytest.raises(pf.AssimilationError, match="every member.*ValueError: negative rain"):
        pf.assimilate(model, record, pf.SIR(5))
    with pytest.raises(pf.AssimilationError, match="negative rain"):
        pf.simulate(model, [1], inputs=[[-1.0]])
    model = external(lambda x, step, rate: 1 / 0, pool := Counting(), parameters={"rate": 1})
    with pytest.raises(pf.AssimilationError, match="ZeroDivisionError"):
        pf.assimilate(pf.with_parameters(model, {"rate": pf.Gaussian(1, 1)}), RECORD, pf.SIR(5))
    assert pool.runs == 2 + 5


@pytest.mark.parametrize(
    "answer, message", [(np.ones((2, 1)), r"\(2, 1\)"), (1.0, r"\(\)"), (None, "None")]
)
def test_a_wrong_answer_is_an_error(answer, message):
    model = model_of(pf.External(lambda member, step: answer, 2))
    with pytest.raises(ValueError, match=rf"fn must return .* \(2,\), but returned {message}"):
        pf.assimilate(model, RECORD, pf.SIR(5))


def test_a_wrong_file_or_symbol_is_an_error(built):
    short = pf.External.from_executable(["cp", "extras.in", "state.out"], 2, parameters={"a": 1})
    with pytest.raises(ValueError, match="state.out must hold 2 float64 numbers.* has 8 bytes"):
        pf.simulate(model_of(short), [1])
    with pytest.raises(pf.AssimilationError, match="cannot load advance_"):
        pf.simulate(model_of(pf.External.from_library(built.library, "advance_", 2)), [1])


def test_draws_that_no_seed_controls_get_a_warning():
    with pytest.warns(pf.AssimilationWarning, match="does not repeat"):
        model = external(lambda x, step: x + np.random.default_rng().normal(size=2))
    assert not model.dynamics.repeatable


def test_draws_that_begin_late_are_seeded_too():
    model = external(lambda x, step: np.random.normal(size=2) if step else x)
    first, again, other = (pf.simulate(model, [2], 2, seed).truth for seed in (0, 0, 1))
    assert first.equal(again) and len(torch.cat([first, other]).unique()) == 8


def test_copies_share_the_executor_and_a_pickle_drops_it(built):
    with ThreadPoolExecutor(1) as pool:
        for model in external(executor=pool), model_of(built.dynamics("library", 4, 0.1, pool)):
            assert copy.deepcopy(model).dynamics.executor is pool
            loaded = pickle.loads(pickle.dumps(model))
            assert loaded.dynamics.executor is None
            assert pf.simulate(loaded, [1], seed=0).truth.equal(
                pf.simulate(model, [1], seed=0).truth
            )


class Interrupting(Counting):
    def submit(self, run):
        if run.step == 3:
            raise KeyboardInterrupt
        return super().submit(run)


def test_a_checkpoint_resumes_on_another_executor_and_costs_few_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("torchpf.run.checkpoint.Checkpoint.due", lambda self: True)

    def run(model, checkpoint=tmp_path / "run.pt"):
        return pf.assimilate(model, RECORD, pf.ETKF(5), seed=0, checkpoint=checkpoint)

    with pytest.raises(KeyboardInterrupt):
        run(external(executor=(first := Interrupting()), random=False))
    resumed = run(external(executor=(second := Counting()), random=False))
    assert resumed.mean.equal(run(external(), None).mean)
    assert (first.runs, second.runs) == (2 + 5 * 3, 4 + 5 * 3)
    for other in external(lambda x, step: x), external(parameters={"rate": 0.7}):
        with pytest.raises(ValueError, match="of another run"):
            run(other)


def test_a_checkpoint_knows_a_program_and_its_files(built, tmp_path):
    def run(executable, **options):
        command, files = [executable, "state.in", "state.out"], [tmp_path / "namelist"]
        model = legacy.model(4, pf.External.from_executable(command, 4, files=files, **options))
        record = pf.Observations(np.ones((1, 4)))
        return pf.assimilate(model, record, pf.ETKF(3), seed=0, checkpoint=tmp_path / "run.pt")

    (tmp_path / "namelist").write_text("1")
    (tmp_path / "moved").symlink_to(built.executable)
    assert run(built.executable).mean.equal(run(tmp_path / "moved", timeout=60).mean)
    with pytest.raises(ValueError, match="model.dynamics has changed"):
        run("cp")
    (tmp_path / "namelist").write_text("2")
    with pytest.raises(ValueError, match="the file namelist"):
        run(built.executable)


class Decay(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("rate", torch.tensor([0.8, 0.8], dtype=torch.float64))

    def forward(self, x, t):
        return self.rate * x + 0.1 * t


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_parameters_are_estimated_without_trial_runs():
    model = external(executor=(pool := Counting()), parameters={"rate": [0.8, 0.8]})
    twin, law = model_of(pf.Stepper(Decay(), 2, 0.1, with_time=True)), pf.Gaussian([0.7, 0.6], 0.01)
    joint = [pf.with_parameters(each, {"rate": law}) for each in (model, twin)]
    apart = [pf.by_experiment(each, {"rate": [[0.5, 0.6], [0.7, 0.8]]}) for each in (model, twin)]
    assert pool.runs == 2
    assert_same_runs(*joint, pf.ETKF(6))
    assert pool.rounds == [2, *[6] * 5]
    assert_same_runs(*apart, pf.ETKF(6), RECORD.replace(values=RECORD.values.expand(2, -1, -1)))
    priors = {"rate": torch.distributions.Normal(torch.full((2,), 0.7).double(), 0.1)}
    few = {"chains": 2, "draws": 4, "warmup": 2, "seed": 0}
    draws = [pf.infer.sample(each, RECORD, priors, pf.ETKF(4), **few) for each in (model, twin)]
    torch.testing.assert_close(*(each.samples["rate"] for each in draws))
    best = pf.infer.maximize(model, RECORD, priors, pf.SIR(6), starts=2, passes=2, replicates=2)
    assert np.isfinite(best.log_likelihood)


def test_yaml_names_a_program_and_its_executor(built, tmp_path):
    (tmp_path / "run.yaml").write_text(f"""
problem:
  name: StateSpaceModel
  prior: {{name: Gaussian, mean: [1, 2, 3, 4], cov: 1.0}}
  dynamics:
    name: torchpf.External.from_executable
    command: [{built.executable}, state.in, state.out]
    dim: 4
    executor: {{name: concurrent.futures.ThreadPoolExecutor, max_workers: 2}}
  observation: {{name: GaussianObservation, cov: 1.0}}
twins: {{count: 1, steps: [1, 2]}}
method: {{name: ETKF, particles: 4}}
dtype: float32
logger: false
""")
    study = pf.sweep(tmp_path / "run.yaml", tmp_path / "out", progress=False)
    assert not study.failed and next(iter(study)).result.mean.isfinite().all()
