"""The engine's own promises: prepared runs, blocks and sliding windows of readings, ancestors."""

import dataclasses

import catalog
import pytest
import torch
from catalog import METHODS, each
from oracles import LinearCase
from walks import assert_same

import torchpf as pf
from torchpf.methods.base import Method
from torchpf.methods.context import Analysis
from torchpf.methods.ensemble.ensemble_kalman import Members
from torchpf.numerics.resampling import take
from torchpf.run.engine import Engine, Outline
from torchpf.run.preparation import prepare_run
from torchpf.statespace.data.readings import readings_of

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

RECORD = pf.Observations(torch.linspace(-1, 2, 14).view(2, 7, 1), steps=[0, 1, 3, 4, 7, 8, 9])


def run_engine(run, seed, observations=RECORD, listener=None):
    readings = list(readings_of(observations, run.like))
    with run.running():
        engine = Engine(run, Outline.of(readings[0]), seed)
        engine.feed(readings, last=True, listener=listener)
        return engine.result()


@pytest.mark.parametrize("method", [pf.SIR(50), pf.ETKF(9, rotate=True), pf.KalmanSmoother(3)])
def test_a_prepared_run_repeats_with_new_parameters(method):
    layer = torch.nn.Linear(1, 1).double()
    model = catalog.scalar_model(layer)
    run, means = prepare_run(model, method), []
    for weight in 0.5, -0.9:
        layer.weight.data.fill_(weight)
        means.append(run_engine(run, seed=3).mean)
        assert means[-1].equal(pf.assimilate(model, RECORD, method, seed=3).mean)
    assert not means[0].allclose(means[1])


def test_a_filter_may_take_many_readings_in_one_call():
    sizes = []

    class InBlocks(pf.SIR):
        window = 3

        def update_window(self, context, state, readings):
            sizes.append(len(readings))
            return super().update_window(context, state, readings)

    model = catalog.scalar_model()
    results = [pf.assimilate(model, RECORD, kind(50), seed=0) for kind in (InBlocks, pf.SIR)]
    assert_same(*results)
    assert sizes == [3, 3, 1]


@dataclasses.dataclass(frozen=True)
class MovingSum(Method):
    """Its estimate is the sum of the values in its window."""

    overlap: int
    window = 1

    def start(self, context):
        return Members(context.like)

    def update_window(self, context, state, readings):
        return state, [Analysis(sum(reading.values[..., 0, :] for reading in readings))]


@pytest.mark.parametrize("overlap", [0, 2, 10])
def test_a_sliding_window_sees_earlier_readings_again_even_after_saving(overlap):
    model, method, values = catalog.scalar_model(), MovingSum(overlap), RECORD.values.double()
    saved = pf.Assimilation(model, method).state_dict()
    for number, step in enumerate(RECORD.steps):
        online = pf.Assimilation(model, method)
        online.load_state_dict(saved)
        online.update(values[:, number], step)
        saved = online.state_dict()
    sums = [values[:, max(0, last - overlap) : last + 1].sum(1) for last in range(len(RECORD))]
    torch.testing.assert_close(online.result().mean, torch.stack(sums, 1))
    assert len(saved["pending"]) == min(overlap, len(RECORD))


@pytest.mark.parametrize(
    "method",
    [
        pf.SIR(40, resample_below=0.9),
        pf.GuidedSIR(40, resample_below=0.9),
        pf.OptimalProposal(40, adapted=True),
        pf.NudgingFilter(40, resample_below=0.9),
        pf.ImplicitFilter(40, resample_below=0.9),
        pf.ImplicitFilter(10, boost=4),
        pf.BootstrapSmoother(40, window=2),
    ],
    ids=repr,
)
def test_each_particle_names_its_parent(method):
    # The second component never changes, so it tells the true line of descent.
    dynamics = pf.Stepper(torch.nn.Identity(), 2, [0.3, 0.0])
    observation = pf.GaussianObservation(0.1, [[1.0, 0.5]])
    model = pf.StateSpaceModel(pf.Gaussian([0.0, 0.0], 1.0), dynamics, observation)
    analyses = []
    run_engine(prepare_run(model, method), 0, listener=lambda _, each: analyses.append(each))
    for earlier, later in zip(analyses, analyses[1:], strict=False):
        before = earlier.particles[..., 1:]
        inherited = before if later.parents is None else take(before, later.parents)
        assert later.particles[..., 1:].equal(inherited)
    assert not analyses[0].particles[..., 1].equal(analyses[-1].particles[..., 1])


@pytest.mark.parametrize("part", ["dynamics", "observation"])
@each(METHODS)
def test_a_part_replaced_between_updates_acts_as_in_a_run_resumed_with_it(method, part):
    case = LinearCase()
    model, values = catalog.model_for(method), torch.tensor(case.values[[0, 2, 3, 0]])
    online = pf.Assimilation(model, method, seed=0)
    for number in 0, 1:
        online.update(values[number], 2 * number + 2)
    other = catalog.model_for(method)
    if part == "dynamics":
        for buffer in other.dynamics.buffers():
            buffer *= 0.5
        model.dynamics = other.dynamics
    else:
        model.observation = pf.GaussianObservation(2.0, case.operator[::-1], locations=[2e3, 0.0])
    resumed = pf.Assimilation(model, method)
    resumed.load_state_dict(online.state_dict())
    for run in online, resumed:
        for number in 2, 3:
            run.update(values[number], 2 * number + 2)
    assert online.result().mean.equal(resumed.result().mean)


def test_a_replaced_part_is_checked_as_the_first_was():
    model = catalog.scalar_model()
    online = pf.Assimilation(model, pf.EnKF(10), seed=0)
    online.update(0.3, 1)
    model.observation = pf.CauchyObservation(1.0)
    with pytest.raises(ValueError, match="EnKF needs a GaussianObservation"):
        online.update(0.3, 2)
    model.observation = pf.GaussianObservation(1.0, [[1.0], [2.0]])
    with pytest.raises(ValueError, match="observes 2 components, but the observations have 1"):
        online.update(0.3, 2)


def test_settings_may_change_between_updates():
    online = pf.Assimilation(catalog.scalar_model(), pf.KalmanSmoother(), seed=0)
    for step in 1, 2, 3:
        online.update(0.3, step)
    online.method = pf.KalmanSmoother(window=2)
    online.update(0.3, 4)
    assert online.state_dict()["pending"] == []


def test_a_new_workspace_does_not_repeat_a_warning():
    model = catalog.scalar_model()
    online = pf.Assimilation(model, pf.LETKF(10, half_width=1.0), seed=0)
    with pytest.warns(pf.AssimilationWarning, match="out of range") as caught:
        for step in 1, 2, 3:
            model.observation = pf.GaussianObservation(1.0, [[1.0]], locations=[50.0])
            online.update(0.3, step)
    assert len(caught) == 1
