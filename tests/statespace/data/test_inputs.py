"""Inputs and errors that travel with the record, against the Kalman answer of each experiment."""

import catalog
import driven
import numpy as np
import oracles
import pandas as pd
import pytest
import torch
from driven import DrivenCase
from torch.distributions import MultivariateNormal, Poisson

import torchpf as pf
from torchpf.implicit.cost import window
from torchpf.run import batches
from torchpf.run.checkpoint import Checkpoint
from torchpf.statespace import propagation

QUIET = pytest.mark.filterwarnings("error::UserWarning", "ignore::torchpf.AssimilationWarning")


def bucket(store, inputs):
    return 0.8 * store + inputs[..., :1]


def scalar_model(dynamics, observation=None):
    observation = observation or pf.GaussianObservation(1.0)
    return pf.StateSpaceModel(pf.Gaussian(0.0, 0.0), dynamics, observation)


@catalog.each(catalog.EXACT)
def test_every_method_gives_each_experiment_its_kalman_answer(method):
    case = driven.case_for(method)
    driven.assert_each_matches(case.model(), case.record(24), method, case.solve)


@catalog.each(catalog.EXACT)
def test_and_so_it_does_in_chunks(method, monkeypatch):
    case = driven.case_for(method)
    model, record = case.model(), case.record(24)
    # Chunks of 29 experiments, of 3.5 ensembles and of a few costs: none lines up with the batch.
    monkeypatch.setattr(batches, "chunk_size", lambda *_: 29)
    monkeypatch.setitem(propagation.CHUNK, "cpu", 3 * int(3.5 * method.ensemble_size()))
    monkeypatch.setitem(window.WORKSPACE, "cpu", 2**15 if method.ensemble_size() > 1 else 2**9)
    driven.assert_each_matches(model, record, method, case.solve)


@QUIET
@pytest.mark.parametrize("rows", [7, 30, 70])
def test_chunks_that_cut_through_an_ensemble_change_nothing(rows, monkeypatch):
    case = DrivenCase()
    arguments = case.model(), case.record(2), pf.SIR(30)
    whole = pf.assimilate(*arguments, seed=0, keep="path")
    monkeypatch.setitem(propagation.CHUNK, "cpu", 3 * rows)
    cut = pf.assimilate(*arguments, seed=0, keep="path")
    torch.testing.assert_close(cut.path_mean, whole.path_mean)


@catalog.each(["SIR", "ImplicitFilter", "ImplicitFilter-noise", "ETKF", "WeakVar4D"])
def test_all_experiments_may_share_their_inputs(method):
    case = DrivenCase(shared_inputs=True)
    driven.assert_each_matches(case.model(), case.record(24), method, case.solve)


def test_strong_4d_var_gives_the_answer_without_noise():
    case = DrivenCase(noisy=False)
    driven.assert_each_matches(case.model(), case.record(2), pf.StrongVar4D(), case.solve)


@pytest.mark.parametrize("kind", [DrivenCase, driven.IrregularCase])
@pytest.mark.parametrize("proposal", ["optimal", "direct"])
def test_the_multiscale_filter_gives_it_where_averaging_is_exact(proposal, kind):
    case = kind(transition=np.eye(3))
    # Steering cannot foresee what the fast variables will do with the coming inputs.
    model = driven.slow_fast_model(case, getattr(case, "dt", 1.0), proposal == "direct")
    method = pf.HHPF(300, proposal)
    driven.assert_each_matches(model, case.record(16), method, case.solve, path=False)


@QUIET
def test_a_homogenized_model_takes_a_row_for_each_macro_step():
    case = DrivenCase(transition=np.eye(3), steps=(1, 3, 4, 6))
    model = pf.homogenize(driven.slow_fast_model(case, dt=0.5))
    result = pf.assimilate(model, case.record(), pf.KalmanFilter())
    # The filter fits a Gaussian to 2^16 draws of the prior.
    np.testing.assert_allclose(result.mean[2, :, :3], case.solve(2).mean, atol=5 / 2**8)
    with pytest.raises(ValueError, match="no averaged sensors at step 0"):
        pf.assimilate(model, DrivenCase().record(), pf.SIR(10))


@QUIET
@pytest.mark.parametrize(
    ("method", "kind", "shared"),
    [
        (pf.SIR(50), DrivenCase, False),
        pytest.param(pf.SIR(50), driven.IrregularCase, True, marks=pytest.mark.thorough),
        pytest.param(pf.ETKF(10), DrivenCase, True, marks=pytest.mark.thorough),
        pytest.param(pf.NudgingFilter(20), driven.IrregularCase, False, marks=pytest.mark.thorough),
        pytest.param(
            pf.ImplicitFilter(8, starts=1, explore=False),
            DrivenCase,
            False,
            marks=pytest.mark.thorough,
        ),
    ],
    ids=["SIR", "SIR-at", "ETKF", "NudgingFilter-at", "ImplicitFilter"],
)
def test_a_compiled_run_gives_the_eager_result(method, kind, shared):
    case = kind(shared_inputs=shared)
    eager, compiled = (
        pf.assimilate(case.model(), case.record(), method, seed=0, compile=each)
        for each in (False, True)
    )
    torch.testing.assert_close(compiled.mean, eager.mean, atol=1e-4, rtol=0)


@QUIET
@pytest.mark.parametrize("kind", [DrivenCase, driven.IrregularCase])
@pytest.mark.parametrize("method", [pf.SIR(50), pf.ImplicitSmoother(20, window=3)], ids=str)
def test_online_and_across_a_saved_state_the_result_is_the_same(method, kind, tmp_path):
    case = kind()
    model, record = case.model(), case.record()
    online, start = pf.Assimilation(model, method, seed=0), 0
    for number, step in enumerate(record.steps.tolist()):
        when = {"step": step} if record.at is None else {"at": record.at[number]}
        rows = record.inputs[:, start : max(step, 1)]
        online.update(record.values[:, number], **when, inputs=rows, sd=record.sd[:, number])
        online.result()
        if number == 1:
            torch.save(online.state_dict(), tmp_path / "state.pt")
            online = pf.Assimilation(model, method)
            online.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
        start = step
    found, expected = online.result(), pf.assimilate(model, record, method, seed=0)
    for name in "mean", "steps", "observed", "predicted", "at":
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), equal_nan=True)


def test_online_a_window_may_mix_own_errors_with_the_model_s():
    online = pf.Assimilation(catalog.scalar_model(), pf.WeakVar4D())
    online.update(1.0, 1, sd=2.0)
    online.update(3.0, 2)
    record = pf.Observations([1.0, 3.0], sd=[2.0, 0.5**0.5])
    expected = pf.assimilate(catalog.scalar_model(), record, pf.KalmanSmoother())
    torch.testing.assert_close(online.result().mean, expected.mean, atol=1e-5, rtol=0)


@QUIET
def test_online_the_rows_since_the_last_step_are_required():
    online = pf.Assimilation(
        scalar_model(pf.Stepper(bucket, 1, with_inputs=True)), pf.KalmanSmoother()
    )
    online.update(0.0, 2, inputs=[1.0, 2.0])
    for inputs, message in [
        (None, "there are no inputs"),
        ([[1.0], [2.0], [3.0]], "must have 1 rows"),
        ([np.nan], "missing or infinite in row 0"),
        ([1.0, 2.0], "must have 1 columns, as before"),
    ]:
        with pytest.raises(ValueError, match=message):
            online.update(0.0, 3, inputs=inputs)
    online.update(0.0, 3, inputs=4.0)
    assert online.result().mean[:, 0].tolist() == pytest.approx([2.8, 6.24])


@QUIET
def test_a_checkpoint_goes_on_with_the_same_inputs_and_refuses_others(tmp_path, monkeypatch):
    case, path, method = DrivenCase(), tmp_path / "run.pt", pf.BootstrapSmoother(50, 3)
    model, record, write = case.model(), case.record(), Checkpoint.write

    def write_then_stop(self, state, visited):
        write(self, state, visited)
        if state["runs"][0]["count"] == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "due", lambda self: True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", write_then_stop)
        pf.assimilate(model, record, method, seed=0, checkpoint=path)
    for change in {"inputs": record.inputs + 1e-9}, {"sd": 2 * record.sd}, {"sd": None}:
        with pytest.raises(ValueError, match="observations has changed"):
            pf.assimilate(model, record.replace(**change), method, seed=0, checkpoint=path)
    resumed = pf.assimilate(model, record, method, seed=0, checkpoint=path)
    assert torch.equal(resumed.mean, pf.assimilate(model, record, method, seed=0).mean)


def test_a_checkpoint_notices_another_use_of_the_inputs(tmp_path):
    record = pf.Observations([1.0, 2.0], inputs=[[1.0, 5.0], [2.0, 7.0]])

    def run(function):
        model = scalar_model(pf.Stepper(function, 1, 1.0, with_inputs=True))
        pf.assimilate(model, record, pf.KalmanFilter(), checkpoint=tmp_path / "run.pt")

    run(lambda x, u: x + u.amin(-1, keepdim=True))
    with pytest.raises(ValueError, match="dynamics has changed"):
        run(lambda x, u: x + u.amax(-1, keepdim=True))


def test_a_row_holds_in_every_stage_of_its_step():
    dynamics = pf.SDE(lambda x, t, u: u + 0 * t, 1, 0.5, with_time=True, with_inputs=True)
    seen = pf.GaussianObservation(
        1e-20, lambda x, t, u: torch.cat([u, t + 0 * x], -1), with_time=True, with_inputs=True
    )
    twin = pf.simulate(scalar_model(dynamics, seen), [0, 1, 3], inputs=[2.0, 4.0, 8.0])
    assert twin.truth[:, 0].tolist() == [0, 1, 7]
    np.testing.assert_allclose(twin.observations.values, [[2, 0], [2, 0.5], [8, 1.5]], atol=1e-8)
    assert twin.observations.inputs[:, 0].tolist() == [2, 4, 8]


class Bucket(pf.Dynamics):
    def __init__(self):
        super().__init__(1, 0, with_inputs=True)

    def forward(self, state, noise, step, inputs):
        assert isinstance(step, torch.Tensor)
        return bucket(state, inputs)


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(3, 1, bias=False).double()
        self.layer.weight.data = torch.tensor([[0.8, 1.0, 0.0]], dtype=torch.float64)

    def forward(self, state, inputs):
        assert state.ndim == 2
        return self.layer(torch.cat([state, inputs], 1))


def in_place(store, inputs):
    return inputs.add_(0.8 * store)[..., :1]


@pytest.mark.parametrize(
    "build",
    [
        Bucket,
        lambda: pf.Stepper(Network(), 1, with_inputs=True),
        lambda: pf.Stepper(in_place, 1, with_inputs=2),
        lambda: pf.Stepper(lambda x, u: bucket(x.numpy(), u.numpy()), 1, with_inputs=True),
        lambda: pf.Stepper(lambda x, u: bucket(x, u) + 0 * torch.rand_like(x), 1, with_inputs=True),
        lambda: pf.SDE(
            lambda x, u: bucket(x, u) - x, 1, 1.0, scheme="euler", with_inputs=True,
            diffusion=lambda x, u: u[..., 1:2],
        ),
    ],
    ids=["subclass", "network", "in place", "NumPy", "random", "diffusion"],
)  # fmt: skip
def test_every_kind_of_step_gets_its_own_experiment_s_inputs(build):
    inputs = torch.tensor([[[1.0, 0], [2, 0]], [[10, 0], [20, 0]]])
    record = pf.Observations(torch.full((2, 2, 1), torch.nan), inputs=inputs)
    result = pf.assimilate(scalar_model(build()), record, pf.EnKF(2), seed=0)
    np.testing.assert_allclose(result.mean[..., 0], [[1, 2.8], [10, 28]])
    assert torch.equal(record.inputs, inputs)


def test_the_build_s_trials_find_out_how_many_inputs_there_are():
    def step(x, u):
        return x + torch.rand_like(x) * u[..., 2:3]

    assert scalar_model(pf.Stepper(step, 1, with_inputs=True)).dynamics.random
    with pytest.warns(pf.AssimilationWarning, match="mixes particles"):
        dynamics = pf.Stepper(lambda x, u: x + u.mean(0), 1, with_inputs=True)
        pf.StateSpaceModel(pf.Gaussian(0, 1), dynamics, pf.GaussianObservation(1.0))


def test_a_diffusion_as_wide_as_the_inputs_must_declare_their_number():
    def build(with_inputs):
        factor = {"diffusion": lambda x, u: u[:, None, :], "with_inputs": with_inputs}
        return scalar_model(pf.SDE(lambda x, u: 0 * x, 1, 1.0, **factor))

    with pytest.raises(ValueError, match="Pass their number: with_inputs=2"):
        pf.simulate(build(True), [1], inputs=[[3.0, 4.0]])
    with pytest.raises(ValueError, match="takes 2 inputs, but inputs has 1 columns"):
        pf.simulate(build(2), [1], inputs=[3.0])
    truth = pf.simulate(build(2), [1], 5000, seed=0, inputs=[[3.0, 4.0]]).truth
    assert float(truth.std()) == pytest.approx(5, abs=5 * 5 / 10_000**0.5)


@catalog.each(["SIR", "ImplicitFilter", "ImplicitSmoother"])
@pytest.mark.parametrize("with_time", [False, True])
def test_any_law_takes_inputs(method, with_time):
    case = DrivenCase()
    case.sd[:] = np.sqrt(np.diag(case.error_cov))
    model, sensors = case.model(), driven.Driven(case.operator, case.feedthrough)

    def law(state, *others):
        return MultivariateNormal(sensors(state, others[-1]), torch.tensor(case.error_cov))

    model.observation = pf.DistributionObservation(law, with_time=with_time, with_inputs=True)
    result = driven.assert_each_matches(model, case.record(12).replace(sd=None), method, case.solve)
    expected = result.mean.numpy()[0, 1] @ case.operator.T + case.offsets(1)
    np.testing.assert_allclose(result.predicted[0, 1], expected)


@catalog.each(["SIR", "ETKF", "KalmanFilter", "WeakVar4D"])
def test_a_parameter_that_multiplies_the_inputs_is_estimated(method):
    class Gain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("gain", torch.ones((), dtype=torch.float64))

        def forward(self, state, inputs):
            return 0.8 * state + self.gain * inputs

    dynamics = pf.Stepper(Gain(), 1, 0.3, with_inputs=True)
    plain = pf.StateSpaceModel(
        pf.Gaussian(0, 1), dynamics, pf.GaussianObservation(1.0), names=["a"]
    )
    model = pf.with_parameters(plain, {"gain": pf.Gaussian(1.0, 0.5)})
    rng, steps = np.random.default_rng(0), [2, 3, 5]
    inputs, values, sd = rng.normal(size=(2, 5, 1)), *rng.uniform(0.7, 1.5, (2, 2, 3, 1))

    def solve(number, window):
        moves = [(np.array([[0.8, u], [0, 1]]), 0, np.diag([0.3, 0])) for (u,) in inputs[number]]
        rows = zip(steps, sd[number], values[number], strict=True)
        sensors = [(step, np.eye(2)[:1], 0 * y, s[None] ** 2, y) for step, s, y in rows]
        return driven.condition(np.array([0, 1.0]), np.diag([1, 0.5]), moves, sensors, window)

    record = pf.Observations.stack(
        [pf.Observations(values, steps=steps, inputs=inputs, sd=sd)] * 24
    )
    result = driven.assert_each_matches(model, record, method, solve)
    assert result.state_names == ("a", "gain")


def test_a_forecast_takes_the_rows_that_lie_ahead():
    model = scalar_model(pf.Stepper(bucket, 1, with_inputs=True))
    result = pf.assimilate(model, pf.Observations([[[1.0]], [[1.0]]], inputs=[1.0]), pf.EnKF(4))
    inputs = [[[np.nan], [2], [3]], [[np.nan], [20], [30]]]
    ahead = pf.forecast(model, result, [1, 3], inputs=inputs)
    np.testing.assert_allclose(ahead.mean[..., 0], [[1, 5.24], [1, 46.64]])
    with pytest.raises(ValueError, match="has 3 rows, but 4 are needed"):
        pf.forecast(model, result, [4], inputs=inputs)
    with pytest.raises(ValueError, match="row 2, column 0"):
        pf.forecast(model, result, [3], inputs=[1, 2, np.nan])
    with pytest.raises(ValueError, match="there are no inputs"):
        pf.forecast(model, result, [3])


@pytest.mark.parametrize("members", [2, 3, 6])
def test_each_series_of_an_ensemble_of_inputs_gets_an_equal_share(members):
    model = scalar_model(pf.Stepper(bucket, 1, with_inputs=True))
    record = pf.Observations([[[1.0]], [[1.0]]], inputs=[[[1.0]], [[2.0]]])
    result = pf.assimilate(model, record, pf.EnKF(members))
    rain = np.array([[0.0, 3, 9], [10, 20, 60]])
    ahead = pf.forecast(model, result, [2], inputs=np.tile(rain[..., None, None], (2, 1)))
    np.testing.assert_allclose(ahead.mean[:, 0, 0], [0.8, 1.6] + rain.mean(1))
    np.testing.assert_allclose(ahead.variance[:, 0, 0], rain.var(1))
    assert ahead.particles.shape[-2] == np.lcm(members, 3)


def test_and_an_equal_weight_after_a_filter_with_uneven_weights():
    model = scalar_model(pf.Stepper(bucket, 1, 4.0, with_inputs=True), pf.GaussianObservation(0.01))
    result = pf.assimilate(model, pf.Observations([2.0], inputs=[0.0]), pf.SIR(1000), seed=0)
    model.dynamics = pf.Stepper(lambda x, u: u, 1, with_inputs=True)
    rain = np.linspace(0, 100, 50)
    ahead = pf.forecast(model, result, [2], inputs=np.tile(rain[:, None, None], (2, 1)))
    assert (float(ahead.mean), float(ahead.variance)) == pytest.approx((50, rain.var()))


@pytest.mark.parametrize("suffix", [".pt", ".nc"])
def test_a_forecast_checks_its_inputs_against_the_record(suffix, tmp_path):
    model = scalar_model(pf.Stepper(bucket, 1, with_inputs=True))
    weather = pd.DataFrame({"rain": 1.0, "heat": 9.0}, pd.date_range("2020-01-01", periods=9))
    record = pf.Observations(weather["rain"][:2], inputs=weather)
    pf.assimilate(model, record, pf.KalmanFilter()).save(tmp_path / f"run{suffix}")
    result = pf.load(tmp_path / f"run{suffix}")
    assert float(pf.forecast(model, result, [3], inputs=weather).mean) == pytest.approx(2.44)
    for inputs, message in [
        (np.ones((9, 9)), "must hold the record's 2 columns"),
        (weather[2:], "row 0 of inputs is dated 2020-01-03"),
        (weather[["heat", "rain"]], "in the record's order"),
    ]:
        with pytest.raises(ValueError, match=message):
            pf.forecast(model, result, [3], inputs=inputs)


def test_online_a_list_that_may_be_for_the_experiments_is_refused():
    online = pf.Assimilation(scalar_model(pf.Stepper(bucket, 1, with_inputs=True)), pf.SIR(2))
    with pytest.raises(ValueError, match="for the experiments or for the columns"):
        online.update(torch.ones(3, 1), 1, inputs=[0.0, 5.0, 10.0])


def test_simulated_errors_have_their_own_sd():
    sd = torch.tensor([[0.1], [5.0]])
    twin = pf.simulate(catalog.scalar_model(), [1, 2], 4000, seed=0, sd=sd)
    errors = (twin.observations.values - twin.truth) / sd
    oracles.assert_within("variance", errors.square(), 1, 1, 0)
    assert torch.equal(twin.observations.sd[7], sd)


def test_what_the_model_lacks_or_cannot_use_is_refused():
    model = scalar_model(pf.Stepper(bucket, 1, with_inputs=True))
    with pytest.raises(ValueError, match="with_inputs=True, but there are no inputs"):
        pf.assimilate(model, pf.Observations([1.0]), pf.SIR(10))
    model.observation = pf.DistributionObservation(lambda x: Poisson(x.exp()))
    with pytest.raises(ValueError, match="have an sd, which only additive errors"):
        pf.assimilate(model, pf.Observations([1.0], inputs=[1.0], sd=[1.0]), pf.SIR(10))
    with pytest.raises(ValueError, match="needs an operator that is a function"):
        pf.GaussianObservation(1.0, with_inputs=True)


def test_a_breakdown_is_traced_with_the_experiment_s_own_inputs():
    model = scalar_model(pf.Stepper(lambda x, u: x + u.sqrt(), 1, 1.0, with_inputs=True))
    record = pf.Observations(torch.ones(2, 2, 1), inputs=[[[1.0], [1.0]], [[1.0], [-1.0]]])
    with pytest.raises(pf.AssimilationError, match="experiment 1 .* observation 1 .* dynamics"):
        pf.assimilate(model, record, pf.SIR(10))


def test_a_model_shows_its_sizes():
    model = DrivenCase().model()
    named = pf.StateSpaceModel(
        model.prior, model.dynamics, model.observation, names=["a", "b", "c"]
    )
    for part in "state_dim=3", "observed_dim=2", "with_inputs=True", "names=[a, b, c]", "Stepper":
        assert part in repr(named)
    with pytest.raises(ValueError, match="names has 1 entries for 3 components"):
        pf.StateSpaceModel(model.prior, model.dynamics, model.observation, names="abc")
