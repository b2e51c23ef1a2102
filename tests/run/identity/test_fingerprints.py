"""A checkpoint tells its own run from any other, whatever the release and the processor."""

import dataclasses
import datetime
import functools
import os
import subprocess
import sys
import types

import numpy as np
import pandas as pd
import pytest
import torch
import walks
from saved import write_unfinished as saved
from scipy.interpolate import interp1d
from torch.distributions import Laplace, Normal, Poisson, StudentT

import torchpf as pf
from torchpf.run.identity import fingerprint
from torchpf.statespace.observation import operators

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning"),  # tiny ensembles
    pytest.mark.filterwarnings("error:the code of the model"),
]
STEPS = 12
RECORD = pf.Observations(np.linspace(1, 12, STEPS).round())
SETTINGS = {"storm": 0.0}


def lake(fn=lambda x, t: 0.9 * x + 1, observation=None, prior=None, noise=1.0):
    dynamics = pf.Stepper(fn, 1, noise, with_time=True)
    observation = observation or pf.GaussianObservation(1.0)
    return pf.StateSpaceModel(prior or pf.Gaussian(0.0, 1.0), dynamics, observation)


def table(edit, length=STEPS + 1):
    rain = torch.arange(length, dtype=torch.float64).sin()
    rain[-4] += edit
    return rain


def tensor_table(edit):
    rain = table(edit)
    return lake(lambda x, t: 0.8 * x + rain[t.long()])


def numpy_table(edit):
    rain = table(edit).numpy()
    return lake(lambda x, t: 0.8 * x.numpy() + rain[int(t)])


def float32_table(edit):
    rain = table(100 * edit).float().double()
    return lake(lambda x, t: 0.8 * x + rain[int(t)])


def dict_table(edit):
    rain = {3: 1.0, 9: 2.0 + edit}
    return lake(lambda x, t: 0.8 * x + rain.get(int(t), 0.0))


def interpolated(edit):
    rain = interp1d(np.arange(STEPS + 1), table(edit).numpy())
    return lake(lambda x, t: 0.8 * x + float(rain(float(t))))


def storm_day(edit):
    def step(x, t, options):
        if int(t) == options.day:
            x += 5
        return x

    return lake(functools.partial(step, options=types.SimpleNamespace(day=8 if edit else 7)))


def in_place_helper(edit):
    rain = table(edit).tolist()

    def pour(x, t):
        x[..., 0] += rain[int(t)]

    def step(x, t):
        pour(x, t)
        return x

    return lake(torch.no_grad()(step))


def global_setting(edit):
    SETTINGS["storm"] = edit
    return lake(lambda x, t: x + SETTINGS["storm"] * (int(t) == 7))


def literal(edit):
    steps = [lambda x, t: x + 2.0 * (int(t) == 7), lambda x, t: x + 2.001 * (int(t) == 7)]
    return lake(steps[bool(edit)])


def swapped(edit):
    first, second = (8, 7) if edit else (7, 8)
    return lake(lambda x, t: x + (int(t) == first) - float(int(t) == second))


def threshold(edit):
    brim = 8 + edit
    return lake(lambda x, t: (x + 1).clamp_max(brim))


def regime_code(edit):
    if edit:
        return lake(lambda x, t: torch.where(x > 7, x + x.sin(), x + 1))
    return lake(lambda x, t: torch.where(x > 7, x + x.cos(), x + 1))


def late_code(edit):
    if edit:
        return lake(lambda x, t: x + (t >= 9))
    return lake(lambda x, t: x + (t > 9))


class Reservoir(pf.Dynamics):
    def __init__(self, rain):
        super().__init__(1, 1)
        self.rain, self.calls, self.work = rain, 0, {}

    @property
    def inflow(self):
        return self.rain

    def poured(self, step):
        if step not in self.work:
            self.work[step] = self.inflow[step]
        return self.work[step]

    def forward(self, state, noise, step):
        self.calls += 1
        return state + self.poured(int(step)) + noise


def subclass(edit):
    model = lake()
    model.dynamics = Reservoir(table(edit))
    return model


class Weather:
    def __init__(self, rain):
        self.rain, self.today = rain, 0.0

    def look_up(self, t):
        self.today = self.rain[int(t)]

    def __call__(self, x, t):
        self.look_up(t)
        return x + self.today


def operator_table(edit):
    bias = table(edit)
    return lake(
        observation=pf.GaussianObservation(1.0, lambda x, t: x + bias[int(t)], with_time=True)
    )


def law_code(edit):
    def law(x, t):
        return Normal(x, 1.0 + ((t >= 9) if edit else (t > 9)))

    return lake(observation=pf.DistributionObservation(law, with_time=True))


def law_table(edit):
    effort = table(edit).exp()
    law = pf.DistributionObservation(lambda x, t: Poisson(x.abs() * effort[int(t)]), with_time=True)
    return lake(observation=law)


def moving_sensor(edit):
    dynamics = pf.Stepper(lambda x: x, 2, 1.0, locations=[0.0, 1.0])
    places = {step: [0.5 + edit * (step == 9)] for step in range(1, STEPS + 1)}
    sensors = pf.GaussianObservation(1.0, pf.MovingSensors(dynamics.locations, places))
    return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, sensors)


def double(value):
    return torch.tensor(value, dtype=torch.float64)


EDITS = {
    each.__name__: each
    for each in [
        *(tensor_table, numpy_table, float32_table, dict_table, interpolated, storm_day, swapped),
        *(in_place_helper, global_setting, literal, threshold, regime_code, late_code, subclass),
        *(operator_table, law_code, law_table, moving_sensor),
    ]
} | {
    "stored first": lambda edit: lake(Weather(table(edit))),
    "noise": lambda edit: lake(noise=1 + edit),
    "tails": lambda edit: lake(prior=StudentT(double(4 + edit))),
    "family": lambda edit: lake(prior=(Laplace if edit else Normal)(double(0), double(1))),
    "error tails": lambda edit: lake(observation=pf.StudentTObservation(4 + edit, 1.0)),
    "float32": lambda edit: lake(lambda x, t: x + (1 + 100 * edit) * x.sin()).float(),
}


def run(model, path, method=None, record=RECORD):
    return pf.assimilate(
        model, record, method or pf.SIR(20), seed=0, checkpoint=path, compile=False
    )


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_noticed_and_another_processor_is_not(name, tmp_path, monkeypatch):
    build, path = EDITS[name], tmp_path / "run.pt"
    first = run(build(0.0), path)
    walks.round_otherwise(monkeypatch)
    walks.draw_otherwise(monkeypatch)
    walks.assert_same(run(build(0.0), path), first)
    with pytest.raises(ValueError, match="is of another run: model"):
        run(build(1e-6), path)


@pytest.mark.parametrize("build", [tensor_table, subclass, late_code])
def test_an_edit_beyond_the_checkpoint_is_noticed(build, tmp_path):
    with saved.stopped_after(3):
        run(build(0.0), tmp_path / "run.pt")
    with pytest.raises(ValueError, match="another run"):
        run(build(1.0), tmp_path / "run.pt")
    walks.assert_same(run(build(0.0), tmp_path / "run.pt"), run(build(0.0), None))


DAY = np.datetime64("2020-01-01")
# From a day, to a value that holds it and a way to ask that value about a step.
CALENDARS = {
    "range": (lambda day: range(3, day), lambda days, n: n in days),
    "date": (lambda day: datetime.date(2020, 1, day), lambda date, n: date.day == n),
    "datetime64": (lambda day: DAY + day, lambda date, n: date == DAY + n),
    "index": (lambda day: pd.Series([5.0], [day]), lambda rain, n: rain.get(n, 0.0)),
    "dated index": (lambda day: pd.Series([5.0], [DAY + day]), lambda rain, n: DAY + n in rain),
    "mixed table": (lambda day: pd.DataFrame([["a", day]]), lambda days, n: days[1][0] == n),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_an_edited_date_is_noticed_where_no_probe_goes(name, tmp_path):
    def build(day):
        held, ask = CALENDARS[name][0](day), CALENDARS[name][1]
        return lake(lambda x, t: x + float(ask(held, int(t))))

    walks.assert_same(run(build(7), tmp_path / "run.pt"), run(build(7), tmp_path / "run.pt"))
    with pytest.raises(ValueError, match="is of another run: model"):
        run(build(9), tmp_path / "run.pt")


def test_the_prior_mean_of_one_experiment_is_compared(tmp_path):
    record, means = pf.Observations(np.ones((5, 3, 1))), np.ones((5, 1))
    run(lake(prior=pf.Gaussian(means, 1.0)), tmp_path / "run.pt", record=record)
    means[3] += 1e-8
    with pytest.raises(ValueError, match="model.prior has changed"):
        run(lake(prior=pf.Gaussian(means, 1.0)), tmp_path / "run.pt", record=record)


def test_a_spun_up_prior_may_differ_a_little_on_another_processor(tmp_path, monkeypatch):
    def build(shift):
        return lake(prior=pf.Gaussian([0.3 + shift], 1.0))

    run(build(0.0), tmp_path / "run.pt")
    walks.round_otherwise(monkeypatch)
    with pytest.warns(pf.AssimilationWarning, match="spin-up"):
        run(build(1e-6), tmp_path / "run.pt")
    with pytest.raises(ValueError, match="prior.mean has changed"):
        run(build(1e-3), tmp_path / "run.pt")


@pytest.mark.parametrize("batched", [True, False])
def test_one_edited_step_in_a_million_is_noticed_in_a_few_calls(batched, tmp_path):
    calls, length = 0, 10**6

    def build(edit):
        rain = table(edit, length)

        def step(x, t):
            nonlocal calls
            calls += 1
            if batched:
                return x + ((t >= length - 9) if edit else (t > length - 9))
            return x + rain[int(t)]

        return lake(step)

    record = pf.Observations([0.0, 0.0], steps=[1, length])
    with saved.stopped_after(1):
        run(build(0.0), tmp_path / "run.pt", record=record)
    with pytest.raises(ValueError, match="another run"):
        run(build(1e-6), tmp_path / "run.pt", record=record)
    assert calls < 200


@pytest.mark.parametrize("method", [pf.SIR(20), pf.EnKF(3), pf.KalmanFilter()])
def test_probing_is_a_small_share_of_a_run(method, tmp_path, monkeypatch):
    monkeypatch.setattr("torchpf.run.checkpoint.Checkpoint.due", lambda self: False)
    cost = np.zeros(2)

    def step(x, t):
        cost[:] += 1, x.numel()
        return 0.9 * x + int(t) % 2

    model, record = lake(step), pf.Observations(np.ones(20), every=20)
    run(model, None, method, record)
    alone, cost[:] = cost.copy(), 0
    run(model, tmp_path / "run.pt", method, record)
    assert (cost > alone).all() and (cost < 1.1 * alone).all()


def test_an_edit_that_cannot_be_judged_is_warned_of(tmp_path):
    run(lake(lambda x, t: x + 2 * (int(t) == 7)), tmp_path / "run.pt")
    with pytest.warns(pf.AssimilationWarning, match="code of the model reads otherwise"):
        run(lake(lambda x, t: x - 2 * (int(t) == 7)), tmp_path / "run.pt")


def test_a_file_that_the_step_names_is_compared(tmp_path):
    np.save(file := tmp_path / "rain.npy", table(0.0))
    model = lake(lambda x, t: x + np.load(file)[int(t)])
    walks.assert_same(run(model, tmp_path / "run.pt"), run(model, tmp_path / "run.pt"))
    np.save(file, table(1e-6))
    with pytest.raises(ValueError, match="the file .* has changed"):
        run(model, tmp_path / "run.pt")


def test_what_cannot_be_read_is_probed_at_later_steps_of_a_long_run(tmp_path, monkeypatch):
    record = pf.Observations([0.0], steps=[200])
    model = lake(lambda x, t: x + float(os.getenv("RAIN")) * (int(t) > 100))
    monkeypatch.setenv("RAIN", "1")
    run(model, tmp_path / "run.pt", record=record)
    monkeypatch.setenv("RAIN", "2")
    with pytest.raises(ValueError, match="model.dynamics has changed"):
        run(model, tmp_path / "run.pt", record=record)


def test_diagnostics_and_the_cause_of_the_interruption_may_change(tmp_path, monkeypatch):
    monkeypatch.setattr("torchpf.run.checkpoint.Checkpoint.due", lambda self: True)
    seen, state = [], {"calls": 0, "rate": 0.9}

    def build(last):
        work = np.zeros(1)

        def fill(buffer, t):
            np.copyto(buffer, float(t))

        def step(level, t):
            state["calls"] += 1
            seen.append(t)
            if last is not None and int(t) == last:
                print("stopping at", t, last)
                raise walks.Stop
            fill(work, t)
            return state["rate"] * level + work[0]

        return lake(step)

    with pytest.raises(walks.Stop):
        run(build(7), tmp_path / "run.pt")
    model = build(None)
    seen.clear()
    resumed = run(model, tmp_path / "run.pt")
    assert set(map(int, seen)) == {0, *range(7, STEPS)}
    walks.assert_same(resumed, run(build(None), None))


def test_a_function_may_be_renamed_and_wrapped(tmp_path):
    def decay(level, time):
        """The same as the lambda."""
        return 0.9 * level + 1

    def logged(x, t):
        print(t)
        return decay(x, t)

    walks.assert_same(run(lake(), tmp_path / "run.pt"), run(lake(logged), tmp_path / "run.pt"))


def test_code_without_a_source_file_is_compared_too(tmp_path):
    def build(storm, day):
        code = f"lambda x, t: x + storm * (int(t) == {day})"
        return lake(eval(code, {"storm": storm}))

    walks.assert_same(*(run(build(2.0, 7), tmp_path / "run.pt") for _ in range(2)))
    for edited in build(2.5, 7), build(2.0, 8):
        with pytest.raises(ValueError, match="was .* and is now"):
            run(edited, tmp_path / "run.pt")


@pytest.mark.parametrize("draw", [torch.randn_like, lambda x: np.random.normal(size=x.shape)])
def test_a_random_step_goes_on_with_any_generator(draw, tmp_path, monkeypatch):
    model = lake(lambda x, t: x + torch.as_tensor(draw(x)))
    first = run(model, tmp_path / "run.pt")
    recorded = torch.load(tmp_path / "run.pt")["content"]["identity"]["fingerprint"]
    before = torch.get_rng_state().numpy(), np.random.get_state()
    assert fingerprint.changes(recorded, model, RECORD) == []
    np.testing.assert_equal((torch.get_rng_state().numpy(), np.random.get_state()), before)
    with pytest.raises(ValueError, match="model.dynamics has changed"):
        run(lake(lambda x, t: x - torch.as_tensor(draw(x))), tmp_path / "run.pt")
    walks.draw_otherwise(monkeypatch)
    walks.assert_same(run(model, tmp_path / "run.pt"), first)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_step_that_amplifies_rounding_goes_on_elsewhere(dtype, tmp_path, monkeypatch):
    def step(x, t):
        for _ in range(14 if x.dtype == torch.float64 else 6):
            x = 3 * x.sin() + 3 * (2 * x).cos()
        return x

    first = run(lake(step).to(dtype), tmp_path / "run.pt")
    walks.round_otherwise(monkeypatch)
    walks.assert_same(run(lake(step).to(dtype), tmp_path / "run.pt"), first)


def test_float32_inside_a_float64_model_goes_on_elsewhere(tmp_path, monkeypatch):
    model = lake(lambda x, t: x + t.float().cos())
    first = run(model, tmp_path / "run.pt")
    walks.round_otherwise(monkeypatch)
    walks.assert_same(run(model, tmp_path / "run.pt"), first)


def test_a_checkpoint_goes_on_in_a_process_with_other_vector_instructions(tmp_path):
    code = (
        "import sys, torch, torchpf as pf\n"
        "torch.Tensor.cos = lambda x: torch.cos(x.double()).to(x.dtype)\n"
        "model, record = pf.problems.lorenz96(400), pf.Observations([[0.0] * 400])\n"
        "pf.assimilate(model, record, pf.EnKF(5), seed=0, checkpoint=sys.argv[1])"
    )
    path = tmp_path / "run.pt"
    run(pf.problems.lorenz96(400), path, pf.EnKF(5), pf.Observations([[0.0] * 400]))
    before, environment = path.read_bytes(), os.environ | {"ATEN_CPU_CAPABILITY": "default"}
    subprocess.run([sys.executable, "-W", "ignore", "-c", code, path], check=True, env=environment)
    assert path.read_bytes() == before


@pytest.mark.parametrize("old", [False, True], ids=["format 2", "format 1"])
def test_a_new_field_counts_only_if_it_is_set(old, tmp_path):
    build, method = saved.CASES["random_map"]
    path, record = tmp_path / "run.pt", saved.observations()
    if old:
        path.write_bytes((walks.SAVED / "unfinished" / "random_map.pt").read_bytes())
    else:
        run(build(), path, method, record)
    later, minimizer, ray = map(walks.with_new_fields, (pf.ImplicitFilter, pf.LBFGS, pf.RandomMap))
    method = later(method.particles, 1, ray(), minimizer())
    for message, change in {
        "method.novel was None and is now 2": {"novel": 2},
        "method.minimizer.novel": {"minimizer": minimizer(novel=2)},
        "method.map.listed": {"map": ray(listed=[1])},
    }.items():
        with pytest.raises(ValueError, match=message):
            run(build(), path, dataclasses.replace(method, **change), record)
    run(build(), path, method, record)


def test_torchpf_may_add_and_rename_its_own_attributes_and_classes(tmp_path, monkeypatch):
    def build():
        rain = torch.nn.Linear(1, 1).double()
        rain.load_state_dict({"weight": double([[0.5]]), "bias": double([1.0])})
        return lake(observation=pf.GaussianObservation(1.0, rain))

    first = run(build(), tmp_path / "run.pt")
    model = build()
    model.dynamics.random, model.dynamics.order = False, 4
    model.dynamics.register_buffer("workspace", torch.ones(3, dtype=torch.float64))
    renamed = type("_Renamed", (operators.Operator,), {"__module__": operators.__name__})
    renamed.forward = operators.FunctionOperator.forward
    wrapped = model.observation.operator.function
    model.observation.operator.__class__ = renamed
    wrapped.network = wrapped.function
    del wrapped.function
    vars(wrapped)["function"] = wrapped.network
    walks.assert_same(run(model, tmp_path / "run.pt"), first)
