import math

import numpy as np
import oracles
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

import torchpf as pf

NAN = math.nan
POSITIONS = {3: [0.25, 1.5], 5: [], 9: [2.0], 12: [NAN, 0.6, 1.1]}
VALUES = {3: [1.2, -0.4], 5: [], 9: [0.6], 12: [NAN, 0.4, 1.1]}


def at(step):
    return torch.tensor(step)


class MovingCase(oracles.LinearCase):
    """The linear case, read by sensors that move along its three components."""

    def __init__(self):
        super().__init__()
        self.sensors = pf.MovingSensors(range(3), POSITIONS)
        self.values = self.sensors.observations(VALUES).values.numpy()

    def model(self):
        fixed = super().model()
        errors = pf.GaussianObservation(0.7, self.sensors)
        return pf.StateSpaceModel(fixed.prior, fixed.dynamics, errors)

    def exact(self, window=1):
        # The same problem with a fixed sensor at every place, each heard only at its own time.
        places = np.concatenate([np.array(each, float) for each in POSITIONS.values()])
        operator = np.maximum(0, 1 - np.abs(np.nan_to_num(places)[:, None] - np.arange(3)))
        owners = np.repeat(np.arange(4), [len(each) for each in POSITIONS.values()])
        values = np.where(owners == np.arange(4)[:, None], np.hstack(list(VALUES.values())), NAN)
        fixed = oracles.LinearCase(operator=operator, error_cov=0.7 * np.eye(6), values=values)
        return fixed.exact(window)


@pytest.mark.parametrize(
    "name, settings",
    [
        ("KalmanFilter", ()),
        ("KalmanSmoother", ()),
        ("GuidedSIR", (1000,)),
        ("OptimalProposal", (1000,)),
        ("ImplicitFilter", (300,)),
        ("EnKF", (300,)),
        ("LETKF", (300, 1e3)),
    ],
)
def test_methods_match_kalman(name, settings):
    oracles.assert_matches(MovingCase(), getattr(pf, name)(*settings))


def test_interpolation_on_an_uneven_shuffled_grid():
    generator = np.random.default_rng(0)
    axes = [np.sort(generator.random(size)) for size in (4, 3, 5)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
    field, order = generator.normal(size=60), generator.permutation(60)
    places = np.vstack([generator.uniform(nodes[0], nodes[-1], (20, 3)), nodes[[0, -1]]])
    sensors = pf.MovingSensors(np.tile(nodes[order], (2, 1)), {4: places}, indices=range(60, 120))
    state = torch.from_numpy(np.concatenate([np.zeros(60), field[order]]))
    expected = RegularGridInterpolator(axes, field.reshape(4, 3, 5))(places)
    assert np.allclose(sensors(state, at(4)), expected)


def test_a_ring_and_a_cycle():
    ring = pf.Locations(range(4), period=4)
    sensors = pf.MovingSensors(ring, {2: [3.5, -0.25], 6: [9.0]}, repeat=5)
    states = torch.tensor([8.0, 1, 2, 4]).double().expand(2, 5, 4)
    expected = [[1, NAN], [6, 7], [NAN, NAN], [1, NAN], [6, 7]]
    assert np.allclose(sensors(states, at([1, 2, 3, 6, 12]))[1], expected, equal_nan=True)


@pytest.mark.parametrize("errors", [pf.GaussianObservation, pf.CauchyObservation])
def test_silent_slots_are_missing_and_gradients_finite(errors):
    case, size = MovingCase(), torch.nn.Parameter(torch.tensor(0.7))
    dynamics = pf.Stepper(lambda x: x, 3, 0.1)
    model = pf.StateSpaceModel(pf.Gaussian([0] * 3, 1), dynamics, errors(size, case.sensors))
    twin = pf.simulate(model, case.steps, batch=2, seed=0)
    assert (twin.observations.values.isnan().numpy() == np.isnan(case.values)).all()
    truth = twin.truth.requires_grad_()
    model.observation.log_prob(truth, twin.observations.values, at(case.steps)).sum().backward()
    assert truth.dtype == torch.float32 and truth.grad.isfinite().all() and size.grad.isfinite()
    assert truth.grad[:, 0].all() and not truth.grad[:, 1].any()


def test_letkf_updates_around_where_the_sensor_is():
    dynamics = pf.Stepper(lambda x: x, 30, locations=range(30))
    sensors = pf.MovingSensors(dynamics.locations, {1: [4.5], 2: [20.5, 26.5]})
    model = pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(1, sensors))
    observations = sensors.observations({0: [], 1: [2.0], 2: [1.0, -1.0]})
    means = pf.assimilate(model, observations, pf.LETKF(20, half_width=1), seed=0).mean
    moved = [(change.abs() > 1e-9).nonzero()[:, 0].tolist() for change in means.diff(dim=0)]
    assert moved == [[3, 4, 5, 6], [19, 20, 21, 22, 25, 26, 27, 28]]


def test_a_value_without_a_sensor_is_refused():
    with pytest.raises(ValueError, match="step 9 has a value in slot 1"):
        observations = pf.Observations([[1.0, 1.0, NAN]], steps=[9])
        pf.assimilate(MovingCase().model(), observations, pf.SIR(10))


@pytest.mark.parametrize(
    "grid, positions, settings, message",
    [
        (range(3), {1: [0.5], 4: [1.0, 2.1]}, {}, "sensor 1 at step 4"),
        ([[0, 0], [0, 1], [1, 0]], {1: [[0.5, 0.5]]}, {}, "hole"),
        ([0, 1, 0, 1], {1: [0.5]}, {}, "Give indices"),
        ([[0, 0], [0, 1]], {1: [0.5]}, {}, r"step 1 .*\(count, 2\)"),
        (range(3), [[0.5]], {}, "positions must be a dict"),
        (range(3), {1: []}, {}, "no sensor"),
        (range(3), {1: [0], 7: [1]}, {"repeat": 6}, "repeat"),
        (range(3), {1: [0]}, {"indices": [5]}, "indices"),
        (None, {1: [0]}, {}, "grid"),
    ],
)
def test_bad_arguments_are_named(grid, positions, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pf.MovingSensors(grid, positions, **settings)


def test_values_must_fit_the_positions():
    with pytest.raises(ValueError, match=r"step 9 must have the shape \(1,\)"):
        MovingCase().sensors.observations({9: [1.0, 2.0]})
