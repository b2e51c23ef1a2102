"""What `verify` lets a method see, what it scores, and what it refuses."""

import datetime
import math

import catalog
import numpy as np
import oracles
import pandas as pd
import pytest
import torch
from walks import Stop

import torchpf as pf
from torchpf.run import batches
from torchpf.run.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

FIELDS = "mean", "low", "high", "crps_terms", "rank"
DATES = np.arange("2020-01-01", "2020-01-07", dtype="datetime64[D]")
NAN = math.nan


def record(batch=(), **options):
    values = torch.tensor([[1, 2], [NAN, 1], [2, 0], [0, NAN], [1, 1], [3, 2]]).double()
    options = {"names": ["up", "down"], "times": DATES} | options
    return pf.Observations(values.expand(*batch, -1, -1), **options)


def verify(observations=None, method=None, **options):
    observations = record() if observations is None else observations
    model = oracles.LinearCase().model()
    return pf.verify(model, observations, method or pf.SIR(100), **{"seed": 0} | options)


def assert_equal(one, other):
    torch.testing.assert_close(one, other, rtol=0, atol=0, equal_nan=True)


@catalog.each([name for name in catalog.METHODS if name != "HHPF"])
def test_each_method_gives_the_result_of_assimilate(method):
    model, smoother = oracles.LinearCase().model(), method.window != 1
    model.observation = pf.GaussianObservation(0.7, indices=[0, 2])
    with torch.device("meta"):  # so that a tensor made without a device shows
        options = {"leads": [0] if smoother else [0, 2], "withhold": "down", "draws": 50}
        verification = pf.verify(model, TWO, method, seed=3, **options)
    given = TWO.replace(values=TWO.values * torch.tensor([1, NAN]))
    result = pf.assimilate(model, given, method, seed=3)
    for name in "mean", "variance", "observed", "predicted":
        assert_equal(getattr(verification.result, name), getattr(result, name))
    assert verification.count[0].tolist() == [[0, 5]] * 2
    assert verification.crps[..., 1].isfinite().all()


TWO = record((2,))


@pytest.mark.parametrize("method", [pf.SIR(100), pf.EnKF(20), pf.KalmanFilter()])
def test_a_forecast_sees_no_later_and_no_withheld_value(method):
    changed = record()
    changed.values[3, 0] += 1
    before, after = (verify(each, method, leads=[1, 2]) for each in (record(), changed))
    for name in "mean", "low", "high":
        for place, lead in enumerate([1, 2]):
            was, now = getattr(before, name)[place], getattr(after, name)[place]
            assert_equal(was[: 3 + lead], now[: 3 + lead])
            assert not was[3 + lead].equal(now[3 + lead])
    before, after = (verify(x, method, leads=[0, 1], withhold="up") for x in (record(), changed))
    for name in "mean", "low", "high", "persistence":
        assert_equal(getattr(before, name), getattr(after, name))


def test_a_forecast_does_not_share_the_noise_of_the_filter():
    model = catalog.scalar_model(noise=1.0, variance=1e-12)
    nothing = pf.Observations(torch.zeros(400, 2, 1))
    verification = pf.verify(model, nothing, pf.SIR(4), withhold=True, draws=2, seed=0)
    pair = torch.stack([verification.mean[0, :, 0, 0], verification.result.mean[:, 0, 0]])
    assert pair.corrcoef()[0, 1].abs() < 5 / 400**0.5


def test_a_lead_is_the_same_whatever_else_is_scored():
    alone, among = verify(leads=2, start=3), verify(leads=[1, 2, 4])
    for name in FIELDS:
        assert_equal(getattr(alone, name)[0, 3:], getattr(among, name)[1, 3:])
        assert getattr(alone, name)[0, :3].isnan().all()


def test_persistence_and_the_summaries():
    verification = verify(leads=[1, 3])
    expected = [[NAN, 1, 1, 2, 0, 1], [NAN, NAN, NAN, 1, 1, 2]]
    assert_equal(verification.persistence[..., 0], torch.tensor(expected).double())
    assert verification.count.tolist() == [[5, 5], [4, 3]]
    np.testing.assert_allclose(verification.persistence_crps[:, 0], [6 / 4, 2 / 3])
    np.testing.assert_allclose(verification.persistence_rmse[0, 0], (10 / 4) ** 0.5)
    shared = verification.crps_terms[0, 2:, 0].mean()
    np.testing.assert_allclose(verification.skill[0, 0], 1 - shared / (6 / 4))
    errors = (verification.mean - verification.observed)[0, [0, 2, 3, 4, 5], 0]
    np.testing.assert_allclose(verification.rmse[0, 0], errors.square().mean().sqrt())
    later = verify(withhold=np.arange(6) >= 3)
    assert later.persistence[0, 3:, 0].tolist() == [2, 2, 2] and later.count.tolist() == [[3, 2]]


def test_each_form_of_withhold():
    mask = torch.tensor([False, True]).expand(6, 2)
    frame = pd.DataFrame(mask.numpy(), columns=["up", "down"])
    for withhold in "down", ["down"], 1, -1, slice(1, 2), mask, mask.tolist(), frame, mask[None]:
        assert verify(record((1,)), withhold=withhold).withheld.equal(mask[None])
    square = verify(record()[:2], withhold=[False, True])  # as many times as sensors
    assert square.withheld.tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(
    "times, start",
    [
        (DATES, 2),
        (DATES, "2020-01-03"),
        (DATES, "2020-01-02T12:00"),
        (DATES, datetime.date(2020, 1, 3)),
        (DATES, pd.Timestamp("2020-01-03T01:00+02:00")),
        (DATES.astype(object), "2020-01-03"),
        (np.arange(1900, 1906), "1902"),
        (np.arange(1900, 1906), 1901.5),
        (list("abcdef"), "c"),
    ],
)
def test_each_form_of_start(times, start):
    verification = verify(record(times=times), start=start)
    assert verification.start == 2 and verification.count.tolist() == [[4, 3]]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"leads": []}, "leads is empty"),
        ({"leads": [2, 1]}, "leads must increase"),
        ({"leads": [1.5]}, "leads must be an integer"),
        ({"leads": -1}, "leads must be at least 0"),
        ({"leads": 7}, "there are 6"),
        ({"leads": 0}, "already seen"),
        ({"withhold": "left"}, "withhold has the unknown name 'left'"),
        ({"withhold": [True, False]}, r"shape \(6,\) for times"),
        ({"withhold": [0, 0, 1, 1, 0, 1]}, "True and False"),
        ({"withhold": []}, "withhold chooses no value"),
        ({"withhold": pd.DataFrame(True, range(6), ["down", "up"])}, "withhold has the columns"),
        ({"start": 1900}, 'write "1900"'),
        ({"start": True}, "start must be an integer"),
        ({"start": "2021-01-01"}, "the times run from"),
        ({"start": "3/1/2020"}, "start must be a row number or a date"),
        ({"level": 90}, "level must lie between 0 and 1"),
        ({"draws": 1}, "draws must be at least 2"),
        ({"draws": 10**12}, "Lower draws"),
        ({"method": pf.BootstrapSmoother(10)}, "has seen the later observations"),
        ({"method": pf.KalmanSmoother(), "leads": 0, "withhold": 0}, "no covariances"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        verify(**options)


def test_hhpf_is_refused_with_a_remedy_that_works():
    model = catalog.model_for(method := pf.HHPF(20))
    with pytest.raises(ValueError, match=r"SIR on homogenize\(model\)"):
        pf.verify(model, record(), method)
    assert pf.verify(pf.homogenize(model), record(), pf.SIR(20), seed=0).crps.isfinite().all()


def test_a_gaussian_is_sampled_within_the_bounds():
    dynamics = pf.Stepper(lambda x: x, 1, 1.0, bounds=(0, None))
    model = pf.StateSpaceModel(pf.Gaussian([0.1], 1.0), dynamics, pf.GaussianObservation(1e-8))
    options = {"leads": [0, 1], "withhold": True, "seed": 0}
    assert pf.verify(model, pf.Observations([1, 1]), pf.KalmanFilter(), **options).low.min() > -1e-3


def test_a_wide_gaussian_keeps_its_mean():
    model, values = catalog.scalar_model(mean=3.0, variance=1e6), pf.Observations([1, 1])
    verification = pf.verify(model, values, pf.KalmanFilter(), leads=0, withhold=True, seed=0)
    np.testing.assert_allclose(verification.mean, 3)


def test_lost_particles_are_left_out_with_a_warning():
    model = catalog.scalar_model(lambda x: x.where(x < 1, math.inf))
    with pytest.warns(pf.AssimilationWarning, match="in 2 of 2 forecasts.*flatter"):
        verification = pf.verify(model, pf.Observations([0.8, 0.9]), pf.SIR(500), seed=0)
    assert verification.crps_terms.isfinite().all()


def test_a_failed_experiment_disturbs_no_other():
    law = pf.DistributionObservation(lambda state: torch.distributions.Poisson(state.exp()))
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 0.2), pf.Stepper(lambda x: x / 2, 1, 0.1), law)
    counts = pf.Observations(torch.tensor([[1, 2, 0, 1], [1, -1, 0, 1]])[..., None])
    verification = pf.verify(model, counts, pf.SIR(50), seed=0, on_failure="mask")
    assert verification.result.failed.tolist() == [False, True]
    assert verification.count.flatten().tolist() == [4, 2]


def test_float32_and_parameters_by_experiment():
    model = pf.by_experiment(catalog.scalar_model(), {"observation.cov.variance": [1e-4, 100.0]})
    verification = pf.verify(model.float(), pf.Observations(torch.zeros(2, 3, 1)), pf.SIR(2000))
    assert verification.crps.dtype == torch.float32
    assert verification.high[0, 0].max() < 3 < 13 < verification.high[0, 1].min()


@pytest.mark.parametrize("size", [2, 3])
def test_a_checkpoint_holds_the_scores(size, tmp_path, monkeypatch):
    class Stopping:
        def log_metrics(self, metrics, step):
            if step == 4:
                raise Stop

    monkeypatch.setattr(batches, "chunk_size", lambda *arguments: size)
    monkeypatch.setattr(Checkpoint, "due", lambda self: True)
    options = {"observations": record((3,)), "leads": [1, 3], "withhold": 0}
    expected, options["checkpoint"] = verify(**options), tmp_path / "run.pt"
    with pytest.raises(Stop):
        verify(**options, logger=Stopping())
    with pytest.raises(ValueError, match=r"not of this verification: leads was \[1, 3\]"):
        verify(**options | {"leads": [1, 2]})
    other = record((3,))
    other.values[0, 0, 0] += 1
    with pytest.raises(ValueError, match="scored values has changed"):
        verify(**options | {"observations": other})
    resumed = verify(**options)
    for name in FIELDS:
        assert_equal(getattr(resumed, name), getattr(expected, name))


def test_a_checkpoint_of_assimilate_is_refused(tmp_path):
    model = oracles.LinearCase().model()
    pf.assimilate(model, record(), pf.SIR(100), seed=0, checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="holds no scores"):
        verify(checkpoint=tmp_path / "run.pt")


def test_the_table_the_text_and_the_plots():
    verification = verify(record((2,), names=["up", "$down^"]), leads=[1, 3], withhold=1, start=1)
    table = verification.to_dataframe()
    assert list(table.index) == [(lead, each, "$down^") for lead in (1, 3) for each in (0, 1)]
    assert table.loc[(3, 1, "$down^"), "crps"] == verification.crps[1, 1, 1]
    assert "withheld values alone from row 1" in repr(verification)
    assert len(verification.plot().axes) == 4 and verification.plot([0, 1])._repr_png_()
    figure = verification.plot_forecasts(lead=3, experiment=1)
    np.testing.assert_array_equal(
        figure.axes[0].lines[0].get_ydata(), verification.mean[1, 1, 1:, 1]
    )
    assert figure._repr_png_()
