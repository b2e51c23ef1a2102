import datetime
import math

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from IPython.core.formatters import DisplayFormatter
from walks import SAVED, walk

import torchpf as pf

Z90 = 1.6448536269514722
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def line(axes, label):
    (found,) = [each for each in axes.lines if each.get_label() == label]
    return np.asarray(found.get_ydata()).tolist()


def band(axes, number=0):
    """The lower and the upper edge."""
    points = np.concatenate([path.vertices for path in axes.collections[number].get_paths()])
    columns = [points[points[:, 0] == x, 1] for x in np.unique(points[:, 0])]
    return np.array([[each.min(), each.max()] for each in columns]).T


def names(figure):
    return [axes.get_ylabel() for axes in figure.axes]


def test_the_numbers_of_the_chosen_experiment_are_drawn(make_result):
    result = make_result((3,), state_names=("a", "b"), names=("flow",))
    figure = result.plot(experiment=1, truth=-result.mean)
    assert names(figure) == ["a", "b", "flow"]
    assert figure.get_suptitle() == "experiment 1 in a batch of 3"
    _, state, reading = figure.axes
    assert state.lines[0].get_xdata().tolist() == [2, 4, 6, 8]
    assert line(state, "mean") == [9, 11, 13, 15] and line(state, "truth") == [-9, -11, -13, -15]
    assert band(state) == pytest.approx(np.add.outer([-2 * Z90, 2 * Z90], [9, 11, 13, 15]))
    assert line(reading, "observed") == [104, 105, 106, 107]
    assert line(reading, "predicted") == (predicted := [104.5, 105.5, 106.5, 107.5])
    assert band(reading) == pytest.approx(np.add.outer([-3 * Z90, 3 * Z90], predicted))
    assert result.plot().get_suptitle() == "experiment 0 in a batch of 3"
    assert line(make_result((2, 3)).plot(0, [], experiment=(1, -1)).axes[0], "mean")[0] == 40


def test_a_gaussian_band_is_cut_at_the_bounds(make_result):
    bounds = torch.tensor([[-math.inf, 0], [math.inf, 8]])
    free, bounded, _ = make_result(bounds=bounds).plot().axes
    assert band(free).min() == pytest.approx(-2 * Z90)
    assert band(bounded)[0] == pytest.approx([0, 0, 5 - 2 * Z90, 7 - 2 * Z90])
    assert band(bounded)[1] == pytest.approx([1 + 2 * Z90, 3 + 2 * Z90, 8, 8])


def test_kept_particles_give_weighted_quantiles(make_result):
    result = make_result((2,))
    result.particle_history = result.mean[..., None, :] + torch.tensor([-9, -1, 5, 30])[:, None]
    result.log_weight_history = torch.tensor([0.01, 0.5, 0.4, 0.09]).log().expand(2, 4, 4)
    for level, offsets in {0.9: [-1, 30], 0.5: [-1, 5]}.items():
        axes = result.plot(1, experiment=1, level=level).axes[0]
        assert band(axes) == pytest.approx(np.add.outer(offsets, [9, 11, 13, 15]))


def test_an_angle_is_drawn_beside_its_value_and_breaks_where_it_wraps(make_result):
    result = make_result(
        observed=torch.tensor([[350.0], [359], [8], [math.nan]]),
        predicted=torch.tensor([[-11.0], [1], [9], [15]]),
        period=torch.tensor([360.0]),
    )
    (axes,) = result.plot([]).axes
    np.testing.assert_equal(line(axes, "predicted"), [349, 361, math.nan, 9, 15])
    assert line(axes, "observed") == [350, 359, 8]


@pytest.mark.parametrize(
    "choice, shown",
    [("b", "b"), (-1, "c"), (["c", 0], "ca"), (slice(1, None), "bc"), (torch.tensor([1]), "b")],
)
def test_components_are_chosen_by_name_or_position(make_result, choice, shown):
    result = make_result(dim=3, width=3, state_names=tuple("abc"), names=tuple("abc"))
    assert names(result.plot(choice, [])) == names(result.plot([], choice)) == list(shown)


def test_a_large_state_shows_a_sample_and_says_so(make_result):
    figure = make_result(dim=41, width=9).plot()
    assert names(figure) == ["x0", "x20", "x40", "y0", "y4", "y8"]
    assert figure.get_suptitle() == "3 of 41 components, 3 of 9 observed components"
    assert names(make_result(dim=8, state_names=tuple("abcdefgg")).plot())[:4] == [*"afg", "g_2"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"components": "flow"}, "components has the unknown name 'flow'. Choose from 'x0', 'x1'"),
        ({"components": [2]}, "components has no position 2"),
        ({"components": [True, False]}, "components takes names or positions"),
        ({"observed": 0.5}, "observed takes names or positions"),
        ({"components": [], "observed": []}, "components and observed must choose"),
        ({"experiment": 3}, "experiment has no position 3"),
        ({"experiment": (0, 0)}, "experiment needs a position on each axis"),
        ({"level": 90}, "level must lie between 0 and 1"),
        ({"level": "wide"}, "level must be a number"),
        ({"truth": torch.zeros(3, 5, 2)}, r"truth must have the shape \(3, 4, 2\)"),
        ({"truth": [1, 2, 3, 4]}, "truth must have the shape"),
    ],
)
def test_a_bad_argument_is_named(make_result, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_result((3,)).plot(**arguments)


def test_what_a_result_lacks_is_left_out(make_result):
    state, _, reading = make_result(variance=None, predicted=None).plot().axes
    assert not state.collections and [each.get_label() for each in reading.lines] == ["observed"]
    old = pf.load(SAVED / "result.pt")
    assert names(old.plot()) == ["x0"]
    with pytest.raises(ValueError, match="holds no observed values"):
        old.plot(observed="volume")


@pytest.mark.parametrize("good", [0, 2])
def test_a_failed_run_says_so_on_the_whole_record(make_result, good):
    result = make_result(observed=None, predicted=None, failed=torch.tensor(True))
    result.mean[good:] = math.nan
    figure = result.plot()
    low, high = figure.axes[0].get_xlim()
    assert figure.get_suptitle() == "the run failed" and 1 < low < 2 and 8 < high < 9
    figure._repr_png_()  # noqa: SLF001


def test_a_lone_time_shows_its_band(make_result):
    (segment,) = make_result(count=1).plot().axes[1].collections[1].get_segments()
    assert segment == pytest.approx(np.array([[2, 1 - 2 * Z90], [2, 1 + 2 * Z90]]))


@pytest.mark.parametrize(
    "times, tick",
    [
        (np.arange("2020-01", "2020-05", dtype="datetime64[M]"), "Feb"),
        (np.array([datetime.date(year, 1, 1) for year in (1990, 1992, 1994, 1996)]), "1992"),
        (np.array(pd.date_range("2020-01-01 13:00", periods=4, freq="h", tz="Japan")), "14:00"),
        (np.array(["0001", "0002", "0003", "0004"], dtype="datetime64[Y]"), "02-01-01"),
        (np.arange(2001, 2005), "2002"),
        (np.array([11, 12, 1, 2]), "12"),
        (np.arange(4).astype("timedelta64[D]"), "2 days"),
        (np.array(["a", r"$\bad{$", "c", "d"]), r"$\bad{$"),
    ],
)
def test_the_axis_shows_the_times(make_result, times, tick):
    figure = make_result(times=times).plot()
    figure.draw_without_rendering()
    assert any(each.get_text().endswith(tick) for each in figure.axes[-1].get_xticklabels())
    assert (np.diff(figure.axes[0].lines[0].get_xydata()[:, 0]) > 0).all()


def test_a_notebook_shows_any_name_and_no_setting_changes(make_result):
    before = dict(matplotlib.rcParams)
    figure = make_result(state_names=(r"$\bad{$", "_hidden")).plot()
    assert "image/png" in DisplayFormatter().format(figure)[0]
    assert names(figure)[:2] == [r"$\bad{$", "_hidden"]
    assert dict(matplotlib.rcParams) == before and figure.canvas.manager is None


def test_a_run_with_gradients_in_single_precision():
    model = walk(torch.nn.Parameter(torch.tensor(0.9))).float()
    record = pf.Observations(torch.zeros(5, 2))
    options = {"seed": 0, "keep": ("particles",), "differentiable": True}
    result = pf.assimilate(model, record, pf.EnKF(50), **options)
    assert result.mean.requires_grad
    assert line(result.plot().axes[1], "mean") == result.mean[:, 1].tolist()
    assert result.to_dataframe()["x1_mean"].tolist() == result.mean[:, 1].tolist()


def test_a_forecast_pairs_its_quantiles_from_the_outside_in(make_forecast):
    forecast = make_forecast((2,), levels=(0.5, 0.95, 0.25, 0.05, 0.75), state_names=("a", "b"))
    (axes,) = forecast.plot("b", experiment=1).axes
    assert line(axes, "mean") == [7, 9, 11] and line(axes, "median") == [12, 14, 16]
    assert [each.get_label() for each in axes.collections] == ["5% to 95%", "25% to 75%"]
    assert band(axes, 0) == pytest.approx(np.add.outer([0.5, 9.5], [7, 9, 11]))
    assert band(axes, 1) == pytest.approx(np.add.outer([2.5, 7.5], [7, 9, 11]))
    (axes,) = forecast.plot("a", level=0.5).axes
    assert len(axes.collections) == 1 and band(axes)[:, 0].tolist() == [2.5, 7.5]


def test_another_level_of_a_forecast_needs_its_particles(make_forecast):
    with pytest.raises(ValueError, match="level=0.5 needs the quantiles at 0.25 and 0.75"):
        make_forecast().plot(level=0.5)
    particles = torch.arange(1.0, 11)[:, None].expand(3, 10, 2)
    kept = make_forecast(particle_history=particles, log_weight_history=torch.zeros(3, 10))
    assert band(kept.plot(level=0.5).axes[0]).tolist() == [[3] * 3, [8] * 3]
