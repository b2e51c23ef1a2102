import numpy as np
import pytest
import torch

import torchpf as pf
from torchpf.experiment.output import style
from torchpf.experiment.output.estimates import Estimates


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
