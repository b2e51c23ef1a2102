import numpy as np
import oracles
import pandas as pd
import pytest
import torch

import torchpf as pf
from torchpf.experiment.output.estimates import Estimates
from torchpf.results.plotting import style


def plotted(dim, steps):
    dynamics = pf.Stepper(lambda x: x / 2, dim, noise_cov=1.0)
    last = pf.GaussianObservation(1.0, indices=[dim - 1])
    model = pf.StateSpaceModel(pf.Gaussian([0.0] * dim, 1.0), dynamics, last)
    observations = pf.Observations(torch.zeros(len(steps)), steps=steps)
    result = pf.assimilate(model, observations, pf.KalmanFilter())
    figure = Estimates(model, observations, result, None).figure("run")
    assert style.as_png(figure).startswith(b"\x89PNG")
    return figure


def test_the_curve_and_its_band_stop_at_a_gap():
    (axes,) = plotted(1, [*range(1, 20), 40, *range(60, 70), *range(72, 80)]).axes
    stretches = [path.vertices[:, 0] for path in axes.collections[0].get_paths()]
    assert [(min(each), max(each)) for each in stretches] == [(1, 19), (40, 40), (60, 79)]
    curve = axes.lines[0]
    assert np.isnan(curve.get_ydata()).sum() == 2
    assert curve.get_xdata()[curve.get_markevery()].tolist() == [40]


@pytest.mark.parametrize(
    "dim, shown, title", [(4, [0, 1, 2, 3], "run"), (9, [0, 4, 8], "run, 3 of 9 components")]
)
def test_no_component_is_left_out_in_silence(dim, shown, title):
    figure = plotted(dim, [1])
    assert [axes.get_ylabel() for axes in figure.axes] == [f"x{each}" for each in shown]
    assert figure.get_suptitle() == title
    assert "observed" in [text.get_text() for text in figure.legends[0].get_texts()]


def estimates_of(observation, names, **fields):
    dynamics = pf.Stepper(lambda x: x / 2, 2, noise_cov=1.0)
    model = pf.StateSpaceModel(pf.Gaussian([1.0, 2.0], 1.0), dynamics, observation, names=names)
    observations = pf.Observations([1.0, 2.0, 3.0], names=["gauge"])
    result = pf.assimilate(model, observations, pf.KalmanFilter())
    vars(result).update({"predicted": result.mean.sum(-1, keepdim=True)} | fields)
    return Estimates(model, observations, result, None), result


def test_names_and_predictions_reach_the_table_and_the_plot(tmp_path):
    total = pf.GaussianObservation(1.0, lambda x: x.sum(-1, keepdim=True))
    estimates, result = estimates_of(total, ["=store", r"$\rate{$"])
    estimates.write(tmp_path, figure := estimates.figure("run"))
    table = pd.read_csv(tmp_path / "estimates.csv")
    assert table["'=store_mean"].tolist() == pytest.approx(result.mean[:, 0].tolist())
    assert table["gauge_predicted"].tolist() == pytest.approx(result.predicted[:, 0].tolist())
    assert [axes.get_ylabel() for axes in figure.axes] == ["=store", r"$\rate{$", "gauge"]
    drawn = {each.get_label(): each.get_ydata().tolist() for each in figure.axes[2].lines}
    assert drawn == {"predicted": result.predicted[:, 0].tolist(), "observed": [1, 2, 3]}


@pytest.mark.parametrize("names, shown", [(None, ["x0", "gauge"]), (["a", "b"], ["a", "b"])])
def test_only_a_component_without_a_name_takes_that_of_its_column(names, shown):
    estimates, _ = estimates_of(pf.GaussianObservation(1.0, indices=[1]), names)
    moments = [f"{name}_{suffix}" for name in shown for suffix in ("mean", "sd")]
    assert list(estimates.table()) == ["step", *moments, "gauge_observed", "log_likelihood"]
    assert [axes.get_ylabel() for axes in estimates.figure("run").axes] == shown


def test_a_directly_observed_angle_gets_a_panel_of_its_own():
    compass = pf.GaussianObservation(1.0, indices=[1])
    estimates, _ = estimates_of(compass, ["a", "b"], period=torch.tensor([360.0]))
    assert [len(axes.lines) for axes in estimates.figure("run").axes] == [1, 1, 2]


def test_parameters_are_named_beside_the_columns_of_a_state_without_names():
    dynamics = pf.Stepper(oracles.Linear([[0.5]]), 1, noise_cov=1.0)
    plain = pf.StateSpaceModel(pf.Gaussian(1.0, 1.0), dynamics, pf.GaussianObservation(1.0))
    model = pf.with_parameters(plain, {"matrix": pf.Gaussian(0.5, 0.01)})
    observations = pf.Observations([1.0, 2.0])
    result = pf.assimilate(model, observations, pf.KalmanFilter())
    estimates = Estimates(model, observations, result, None)
    table = estimates.table()
    assert table["matrix_mean"].tolist() == table["x1_mean"].tolist() == result.mean[:, 1].tolist()
    assert [axes.get_ylabel() for axes in estimates.figure("run").axes][:2] == ["x0", "matrix"]
