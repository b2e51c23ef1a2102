"""The river basin of docs/results/runoff.md, and that page's script and configuration."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from models.laws import assert_close, log_density, normal, readings
from scipy import stats

import torchpf as pf
from torchpf.experiment import cli

PAGE = Path(__file__).parents[2] / "docs" / "results" / "runoff.md"
SNOW, SOIL, QUICK, SLOW, FLOW = range(5)
NO_NOISE = dict.fromkeys(["rain_noise", "soil_noise", "reservoir_noise", "flow_noise"], 1e-300)

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def weather(days, warmth=8.0, seed=0):
    """Inputs `(days, 4)`, with showers and days on both sides of freezing."""
    random = np.random.default_rng(seed)
    rain = random.exponential(12, days) * (random.random(days) < 0.4)
    mean = random.normal(warmth, 8, days)
    return np.stack([rain, mean + 4, mean - 4, random.uniform(3e4, 6e4, days)], -1)


@torch.no_grad()
def run(state, inputs, **settings):
    """The states `(days + 1, 5)` without noise, through the step that methods take."""
    dynamics = pf.problems.rainfall_runoff(**settings, **NO_NOISE).dynamics
    states = [torch.tensor(state, dtype=torch.float64)]
    for row in torch.tensor(inputs, dtype=torch.float64):
        states.append(dynamics(states[-1], torch.ones(6).double(), torch.tensor(0), row))
    return torch.stack(states).numpy()


@pytest.mark.parametrize(
    "settings",
    [{}, {"capacity": 2.0, "exponent": 0.3, "quick_days": 0.05, "channel_days": 7.0}],
)
def test_water_is_conserved_and_no_store_needs_its_bound(settings):
    inputs = weather(400, warmth=1.0)
    states = run([20, 100, 3, 30, 1], inputs, **settings)
    with torch.no_grad():
        day = pf.problems.rainfall_runoff(**settings).dynamics.day
        evaporation = day(torch.tensor(states[:-1]), *torch.tensor(inputs).T).evaporation.numpy()
    channel = states[:, FLOW] / np.expm1(1 / settings.get("channel_days", 1.0))
    stored = states[:, :FLOW].sum(1) + channel
    assert_close(np.diff(stored), inputs[:, 0] - evaporation - states[1:, FLOW], 1e-13)
    assert states.min() >= 0 and evaporation.min() >= 0
    assert evaporation.sum() > 100 and states[:, SNOW].max() > 20  # both took part


def test_snow_gathers_in_frost_and_melts_by_degree_days():
    frost, thaw = [[10, 0, -8, 0]] * 3, [[0, 7, 3, 0]] * 5
    states = run([0, 0, 0, 0, 0], frost + thaw, threshold=1.0, melt_rate=2.0)
    assert_close(states[:, SNOW], [0, 10, 20, 30, 22, 14, 6, 0, 0])
    assert not states[:4, SOIL:].any() and states[4, SOIL] > 7.9


def test_a_day_around_the_threshold_is_split_between_snow_and_rain():
    states = run([50, 0, 0, 0, 0], [[8, 2, -6, 0]], melt_rate=3.0)
    assert states[1, SNOW] == pytest.approx(50 + 0.75 * 8 - 3.0 * 0.25 * 1)


def test_rain_runs_off_by_the_soils_wetness_and_the_rest_evaporates_with_warmth_and_light():
    settings = {"capacity": 200.0, "exponent": 2.0, "slow_ratio": 3.0, "evaporation": 4.0}
    state = run([0, 90, 0, 0, 0], [[20, 25, 15, 54000]], **settings)[1]
    demand = 4 * np.exp(0.62) * 1.25
    expected = [115 - 10, 1.25, 3.75] * np.exp([-demand / 200, -1 / 3, -1 / 40])
    assert_close(state[SOIL:FLOW], expected)


def test_the_recession_is_a_sum_of_three_exponentials():
    settings = {"quick_days": 4.0, "slow_days": 50.0, "channel_days": 1.5}
    flow = run([0, 80, 12, 40, 2], [[0, 20, 10, 43200]] * 60, **settings)[:, FLOW]
    days, channel = np.arange(61), np.exp(-1 / 1.5)
    expected = 2 * channel**days
    for store, kept in (12, np.exp(-1 / 4)), (40, np.exp(-1 / 50)):
        response = (kept**days - channel**days) / (kept - channel)
        expected += store * (1 - kept) * (1 - channel) * response
    assert_close(flow, expected)


@torch.no_grad()
def test_the_noise_is_a_log_normal_factor_with_mean_one():
    sizes = {"rain_noise": 0.5, "soil_noise": 0.1, "reservoir_noise": 0.2, "flow_noise": 0.3}
    state, inputs, noise = [30.0, 100, 5, 20, 1], np.array([10.0, 3, -3, 4e4]), normal(6)
    deviations = np.array([0.5, 0.1, 0.1, 0.2, 0.2, 0.3])
    factors = np.exp(deviations * noise - deviations**2 / 2)
    arguments = (torch.tensor(np.array(each)) for each in (state, noise, 0, inputs))
    moved = pf.problems.rainfall_runoff(**sizes).dynamics(*arguments)
    expected = run(state, [[10 * factors[0], *inputs[1:]]])[1] * factors[1:]
    assert_close(moved.numpy(), expected)


@pytest.mark.parametrize(
    ("settings", "scale"),
    [
        ({}, 1.0),
        ({"area": 172.8, "flow_unit": "m3/s"}, 2.0),
        ({"area": 172.8, "flow_unit": "ft3/s"}, 70.629333443),
    ],
)
def test_the_gauge_reads_in_its_unit_with_errors_that_grow_with_the_flow(settings, scale):
    model = pf.problems.rainfall_runoff(relative_error=0.1, least_error=0.02, **settings)
    states = np.exp(normal(6, 5))
    flow = scale * states[:, FLOW:]
    law = stats.norm(flow, np.hypot(0.1 * flow, 0.02 * scale))
    assert_close(readings(model, states), flow, 1e-9)
    assert_close(log_density(model, states, 1.1 * flow), law.logpdf(1.1 * flow)[:, 0], 1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"capacity": 0.0}, "capacity must be positive"),
        ({"threshold": float("nan")}, "threshold"),
        ({"relative_error": -0.1}, "relative_error"),
        ({"least_error": 0.0}, "least_error"),
        ({"area": 100.0}, "pass flow_unit"),
        ({"flow_unit": "m3/s"}, "need the basin's area"),
        ({"flow_unit": "m3/s", "area": -1.0}, "area must be positive"),
        ({"flow_unit": "litres"}, "flow_unit must be one of"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        pf.problems.rainfall_runoff(**settings)


@pytest.mark.parametrize("method", [pf.EnKF(50), pf.ETKF(50), pf.SIR(200)], ids=repr)
def test_no_storage_is_negative_when_the_river_dries_up(method):
    drought = pf.Observations(np.zeros(40), inputs=[[0, 35, 20, 55000]] * 40)
    model = pf.problems.rainfall_runoff()
    result = pf.assimilate(model, drought, method, seed=0, keep=("particles",))
    assert result.particle_history.min() >= 0
    if "clipped" in result.diagnostics:  # so the bound was needed
        assert result.diagnostics["clipped"].max() > 0


def test_fit_recovers_the_parameters_of_each_basin():
    basin = pf.problems.rainfall_runoff(**dict.fromkeys(NO_NOISE, 0.01), relative_error=0.02)
    true = {"log_quick_days": np.log([1.8, 5.0]), "log_channel_days": np.log([0.6, 1.5])}
    twin = pf.simulate(pf.by_experiment(basin, true), range(1, 41), 2, 0, inputs=weather(40, 15))
    own = {key: torch.nn.Parameter(getattr(basin.dynamics, key).repeat(2)) for key in true}
    model = pf.by_experiment(basin, own)
    basin.requires_grad_(False)  # or its other parameters are fitted too, shared by the batch
    pf.learn.fit(model, twin.observations, pf.EnKF(100), epochs=25, learning_rate=0.1)
    for key, values in true.items():  # each starts at least 0.4 away
        np.testing.assert_allclose(own[key].detach(), values, atol=0.15)


def test_a_filter_estimates_a_parameter_that_joins_the_state():
    true = pf.problems.rainfall_runoff(channel_days=2.5, rain_noise=0.1, flow_noise=0.02)
    twin = pf.simulate(true, range(1, 101), seed=0, inputs=weather(100, 15))
    model = pf.with_parameters(true, {"log_channel_days": pf.Gaussian(0.0, 0.5)})
    result = pf.assimilate(model, twin.observations, pf.EnKF(300), seed=0)
    assert model.names == ("snow", "soil", "quick", "slow", "flow", "log_channel_days")
    assert float(result.mean[-1, -1]) == pytest.approx(np.log(2.5), abs=0.2)


def test_gradients_are_finite_in_an_empty_basin_without_a_daily_range():
    dynamics = pf.problems.rainfall_runoff(exponent=0.5).dynamics
    state = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    moved = dynamics(state, state.new_zeros(6), torch.tensor(0), state.new_zeros(4))
    gradients = torch.autograd.grad(moved.sum(), [state, *dynamics.parameters()])
    assert all(each.isfinite().all() for each in gradients)


@pytest.mark.thorough
def test_a_compiled_run_agrees_with_the_plain_one_and_float32_works():
    model = pf.problems.rainfall_runoff()
    record = pf.simulate(model, range(1, 11), seed=0, inputs=weather(10)).observations
    plain = pf.assimilate(model, record, pf.EnKF(50), seed=0, compile=False)
    compiled = pf.assimilate(model, record, pf.EnKF(50), seed=0, compile=True)
    single = pf.assimilate(model.float(), record, pf.EnKF(50), seed=0, compile=False)
    assert_close(compiled.mean, plain.mean, 1e-4)
    assert single.mean.dtype == torch.float32
    assert_close(single.mean[:, FLOW], plain.mean[:, FLOW], 0.05)  # its prior has other draws


def file_of_page(title):
    fence = rf'^```\w+ title="{re.escape(title)}"\n(.*?)^```'
    return re.search(fence, PAGE.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)[1]


@pytest.fixture
def flows(tmp_path, monkeypatch):
    """Flows `(4, 40)` in mm a day around the start of 2002, written in the layout of CAMELS."""
    monkeypatch.chdir(tmp_path)
    Path("camels").mkdir()
    days = (np.datetime64("2001-12-12") + np.arange(40)).tolist()
    inputs = np.stack([weather(40, seed=seed) for seed in range(4)]).round(2)
    twin = pf.simulate(pf.problems.rainfall_runoff(), range(1, 41), 4, 0, inputs=inputs)
    values = twin.observations.values[..., 0].numpy()
    for number, (flow, rows) in enumerate(zip(values, inputs, strict=True)):
        name, area = f"0{1022500 + number}", 587675987 // (number + 1)
        gauge = [
            f"{name} {day:%Y %m %d} {value * area / 2446575.5:8.2f} A"
            for day, value in zip(days, flow, strict=True)
        ]
        daymet = [
            f"  44.82\n 133.00\n {area}",
            "Year Mnth Day Hr dayl(s) prcp(mm/day) srad(W/m2) swe(mm) tmax(C) tmin(C) vp(Pa)",
        ]
        for day, (rain, high, low, light) in zip(days, rows, strict=True):
            daymet.append(f"{day:%Y %m %d} 12\t{light}\t{rain}\t200.0\t0.00\t{high}\t{low}\t400.0")
        Path(f"camels/{name}_streamflow_qc.txt").write_text("\n".join(gauge) + "\n")
        Path(f"camels/{name}_daymet.txt").write_text("\n".join(daymet) + "\n")
    return values


def test_the_script_of_the_page_has_at_most_25_plain_lines():
    lines = file_of_page("basins.py").splitlines()
    assert len(lines) <= 25 and all(len(line) <= 100 and ";" not in line for line in lines)


def test_the_script_of_the_page_fits_before_2002_and_scores_from_then_on(flows, monkeypatch):
    fit, fitted = pf.learn.fit, []

    def shortened(model, record, method, **options):
        fitted.append(record)
        return fit(model, record, method, **options | {"epochs": 2})

    monkeypatch.setattr(pf.learn, "fit", shortened)
    Path("basins.py").write_text(file_of_page("basins.py"))
    found = runpy.run_path("basins.py")
    assert_close(found["basins"].values[..., 0], flows, 1e-4)
    assert [str(record.times[-1]) for record in fitted] == ["2001-12-31"]
    assert len(found["own"]["log_capacity"].unique()) == 4
    defaults = pf.problems.rainfall_runoff().dynamics.named_parameters()
    assert all(found["shared"][key].equal(value) for key, value in defaults)
    assert found["scores"].count.flatten().tolist() == [20] * 4
    assert found["scores"].crps.isfinite().all()


def test_the_configuration_of_the_page_scores_one_basin_in_the_files_unit(flows):
    Path("basin.yaml").write_text(file_of_page("basin.yaml"))
    assert cli.main(["run", "basin.yaml", "--out", "run"]) == 0
    (scores,) = pd.read_csv("run/verification.csv").to_dict("records")
    persistence = np.abs(np.diff(flows[0, 19:])).mean() * 587675987 / 2446575.5
    assert scores["count"] == 20 and scores["crps"] > 0
    assert scores["persistence_crps"] == pytest.approx(persistence, rel=1e-3)
