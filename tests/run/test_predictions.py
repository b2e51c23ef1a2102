"""What a result takes over from its record and its model: names, dates and predicted values."""

import catalog
import numpy as np
import oracles
import pandas as pd
import pytest
import torch

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def test_any_operator_gives_predictions_with_the_spread_of_the_kept_particles():
    case = oracles.ScalarCase("square")
    record = oracles.replicated(case, 2)
    result = pf.assimilate(case.model(), record, pf.SIR(50), seed=0, keep="particles")
    assert torch.equal(result.observed, record.values)
    torch.testing.assert_close(result.predicted, result.mean.square())
    squares, weights = (
        result.particle_history[1, 2, :, 0] ** 2,
        result.log_weight_history[1, 2].exp(),
    )
    expected = np.cov(squares, aweights=weights, ddof=0)
    assert float(result.predicted_variance[1, 2]) == pytest.approx(expected)


def test_a_law_without_a_mean_or_a_function_that_refuses_the_mean_predicts_nothing():
    def whole_numbers_only(state):
        assert (state.frac() == 0).all()
        return torch.distributions.Normal(state, 1.0)

    model = pf.StateSpaceModel(
        [[0.0], [1.0]], pf.Stepper(torch.clone, 1), pf.DistributionObservation(whole_numbers_only)
    )
    assert pf.assimilate(model, pf.Observations([0.4]), pf.SIR(2)).predicted is None


@pytest.mark.parametrize("suffix", [".pt", ".nc"])
def test_parameters_are_named_while_an_unnamed_state_is_still_selected_by_position(
    suffix, tmp_path
):
    plain = catalog.scalar_model(oracles.Linear([[0.9]]))
    model = pf.with_parameters(plain, {"matrix": pf.Gaussian(0.9, 0.01)})
    result = pf.assimilate(model, pf.Observations([0.5, 1.0]), pf.KalmanFilter())
    result.save(tmp_path / f"run{suffix}")
    assert pf.load(tmp_path / f"run{suffix}").state_names == ("x0", "matrix")
    chosen = result.to_xarray()["mean"].sel(component=1)
    assert (
        chosen.component_name == "matrix" and chosen.values.tolist() == result.mean[:, 1].tolist()
    )
    assert result.to_dataframe()["matrix_mean"].tolist() == result.mean[:, 1].tolist()
    torch.testing.assert_close(result.predicted_variance, result.variance[:, :1])


@pytest.mark.parametrize(
    ("frequency", "expected"), [("6h", ["2020-01-02T00", "2020-01-02T03"]), ("MS", None)]
)
def test_a_forecast_carries_on_evenly_spaced_dates(frequency, expected):
    table = pd.DataFrame(
        {"flow": [1.0, 2, 3, 4]}, pd.date_range("2020-01-01", periods=4, freq=frequency)
    )
    model = catalog.scalar_model()
    result = pf.assimilate(model, pf.Observations(table, every=2), pf.KalmanFilter())
    times = pf.forecast(model, result, [10, 11]).times
    assert times is None if expected is None else (times == np.array(expected, "datetime64")).all()


@pytest.mark.parametrize(
    ("first", "frequency", "expected"),
    [
        ("2019-10-01", "MS", ["2020-02-01", "2020-04-01"]),
        ("2019-10-31", "ME", ["2020-02-29", "2020-04-30"]),
        ("2019-01-01", "YS", ["2023-01-01", "2025-01-01"]),
    ],
)
def test_a_forecast_carries_on_calendar_months(first, frequency, expected):
    table = pd.DataFrame({"flow": [1.0, 2, 3, 4]}, pd.date_range(first, periods=4, freq=frequency))
    model = catalog.scalar_model()
    result = pf.assimilate(model, pf.Observations(table), pf.KalmanFilter())
    assert (pf.forecast(model, result, [5, 7]).times == np.array(expected, "datetime64")).all()
