"""Sharded `ETKF`, `LETKF` and `LocalImplicitFilter` against one process, number for number."""

import math
import warnings

import numpy as np
import pytest
import ranks
import torch
from torch import distributed
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpf as pf

DIM, MEMBERS, STEPS = 14, 7, (1, 3, 4, 6)
RING = pf.Locations(range(DIM), period=DIM)
MOVING = {1: [0.5, 7.2], 3: [3.0], 4: [13.5, 4.4, 6.5], 6: [9.9]}
FIELDS = "mean", "variance", "log_likelihood", "path_mean", "smoothed_mean", "departures"


def wave(state):
    return 0.7 * state + 0.3 * state.roll(1, -1) + 0.2 * state.roll(-1, -1).sin()


def overflowing(state, time):
    """In one variable, which only one rank analyses."""
    return wave(state).masked_fill((state > 0.7) & (torch.arange(DIM) == 0) & (time == 0), math.inf)


def between(state):
    return (state + state.roll(-1, -1))[..., ::2] / 2


def model_of(observation=None, step=wave, prior=None, locations=RING, **options):
    dynamics = pf.Stepper(step, DIM, 0.05, locations=locations, **options)
    prior = pf.Gaussian([0.5] * DIM, 1.0) if prior is None else prior
    return pf.StateSpaceModel(prior, dynamics, observation or pf.GaussianObservation(0.3)).double()


def given(count):
    return model_of(prior=np.random.default_rng(0).normal(size=(count, DIM)))


class Forced(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.force = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))

    def forward(self, state):
        return wave(state) + self.force


def with_a_parameter(observation=None):
    return pf.with_parameters(model_of(observation, Forced()), {"force": pf.Gaussian([0.0], 0.1)})


def layered():
    north, east = np.repeat(np.arange(7.0), 2), np.repeat(np.arange(7.0) % 3, 2)
    return model_of(locations=pf.Locations.on_sphere(north, east, np.arange(DIM) % 2))


MODELS = {
    "plain": model_of,
    # Each value is equally near two points, some of which are on different ranks.
    "between": lambda: model_of(
        pf.GaussianObservation(0.3, between, locations=np.arange(0.5, DIM, 2))
    ),
    "one sensor": lambda: model_of(pf.StudentTObservation(4, 0.5, indices=[2])),
    "one Gaussian sensor": lambda: model_of(pf.GaussianObservation(0.3, indices=[2])),
    "moving": lambda: model_of(pf.GaussianObservation(0.3, pf.MovingSensors(RING, MOVING))),
    "correlated": lambda: model_of(pf.GaussianObservation(0.2 * np.eye(DIM) + 0.05)),
    "sharp": lambda: model_of(pf.GaussianObservation([0.3, 1e-10, 0.3], indices=[0, 1, 9])),
    "angles": lambda: model_of(pf.GaussianObservation(0.05, period=4.0)),
    "growing errors": lambda: model_of(pf.GaussianObservation(lambda y: 0.1 + 0.1 * y**2)),
    "squares": lambda: model_of(pf.GaussianObservation(0.3, torch.square, locations=range(DIM))),
    "bounds": lambda: model_of(bounds=(-0.1 * np.arange(DIM), None)),
    "overflow": lambda: model_of(step=overflowing, with_time=True),
    "given members": lambda: given(MEMBERS),
    "a pool of members": lambda: given(20),
    "parameter": with_a_parameter,
    "parameter and one sensor": lambda: with_a_parameter(pf.GaussianObservation(0.3, indices=[2])),
    "float32": lambda: model_of().float(),
}
METHODS = {
    "ETKF": pf.ETKF(MEMBERS, 1.05),
    "ETKF adaptive": pf.ETKF(MEMBERS, "adaptive", rotate=True, relaxation=0.2, screen=2.0),
    "LETKF": pf.LETKF(MEMBERS, 1.4, 1.05),
    "LETKF adaptive": pf.LETKF(MEMBERS, 1.4, "adaptive", rotate=True, relaxation=0.2, screen=2.0),
    "local implicit": pf.LocalImplicitFilter(MEMBERS, 1.4, 2, iterations=2, screen=2.5),
    "global implicit": pf.LocalImplicitFilter(MEMBERS, iterations=2),
}
CASES = {
    f"{method} on {model}": (MODELS[model], METHODS[method])
    for model in MODELS
    for method in METHODS
    if model != "one sensor" or "implicit" in method
}
CASES |= {
    "levels": (layered, pf.LETKF(MEMBERS, (150, 0.8))),
    "uneven widths": (model_of, pf.LocalImplicitFilter(MEMBERS, 1 + np.arange(DIM) % 3)),
    "weighed ETKF": (MODELS["between"], pf.ETKF(101)),
    "weighed implicit": (MODELS["one sensor"], pf.LocalImplicitFilter(101, 1.4, inflation=1.0)),
    "one variable": (pf.problems.nile, pf.ETKF(MEMBERS)),
    "one implicit variable": (pf.problems.nile, pf.LocalImplicitFilter(MEMBERS)),
}


def cases_for(count):
    """On two ranks, which every run of the tests takes, most models get only half the methods."""
    spared = "ETKF on", "LETKF adaptive on", "global implicit on"
    kept = "plain", "squares", "parameter"
    return {x: CASES[x] for x in CASES if count > 2 or x.endswith(kept) or not x.startswith(spared)}


def record_for(model):
    values = pf.simulate(model, STEPS, seed=5).observations.values.clone()
    values[1], values[2, -1] = values[1] + 1, math.nan
    return pf.Observations(values.nan_to_num(math.nan, math.nan, math.nan), steps=STEPS)


def outcome(make_model, method, make_truth=None, **options):
    model, record = make_model(), record_for((make_truth or make_model)())
    result = pf.assimilate(model, record, method, seed=1, keep=("path",), **options)
    fields = {name: getattr(result, name) for name in (*FIELDS, "particles", "log_weights")}
    return {name: x for name, x in (fields | result.diagnostics).items() if x is not None}


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        for each in tree_leaves(output):
            if isinstance(each, torch.Tensor) and each.dtype == torch.float64:
                self.size = max(self.size, each.untyped_storage().nbytes() // each.itemsize)
        return output


def largest_tensors(**options):
    """In ensembles of 21 members by 12,000 variables, all of which are observed."""
    dynamics = pf.Stepper(wave, dim := 12_000, 0.05, locations=range(dim))
    model = pf.StateSpaceModel(pf.Gaussian([0.0] * dim, 1), dynamics, pf.GaussianObservation(0.3))
    record, sizes = pf.Observations(torch.zeros(1, dim)), []
    for method in pf.ETKF(21), pf.LETKF(21, 1.0), pf.LocalImplicitFilter(21, 1.0, iterations=2):
        with LargestTensor() as largest:
            pf.assimilate(model.double(), record, method, seed=0, **options)
        sizes.append(largest.size / (21 * dim))
    return sizes


def resumed(method):
    """From the state that every rank had after two observations."""
    model = model_of()
    record, online = record_for(model), pf.Assimilation(model, method, 1, shard=True)
    for index, step in enumerate(STEPS):
        if index == 2:
            saved, online = online.state_dict(), pf.Assimilation(model, method, shard=True)
            online.load_state_dict(saved)
        online.update(record.values[index], step)
    return online.result().mean


def messages(model, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            pf.assimilate(model, record_for(model), method, seed=0, shard=True)
        except ValueError as error:
            return [str(error)]
    return [str(each.message) for each in caught]


def work(rank):
    cases = cases_for(distributed.get_world_size())
    found = {name: outcome(*case, shard=True) for name, case in cases.items()}
    found["resumed"] = {name: resumed(method) for name, method in METHODS.items()}
    found["largest"] = largest_tensors(shard=True)
    members = given(MEMBERS).prior.samples.tensor_split(distributed.get_world_size())[rank]
    found["own members"] = outcome(
        lambda: model_of(prior=members), METHODS["LETKF"], MODELS["given members"], shard=True
    )
    law = torch.distributions.Normal(0.0, 1.0)
    own_draws = model_of(step=lambda x: x + torch.randn_like(x), prior=law)
    nothing = pf.Observations(torch.full((2, DIM), math.nan), steps=[0, 1])
    found["draws"] = pf.assimilate(
        own_draws, nothing, pf.ETKF(6), seed=0, shard=True, keep=("particles",)
    ).particle_history
    far = pf.GaussianObservation(0.3, lambda x: x[..., :2], locations=[1.0, 40.0])
    found["far"] = messages(model_of(far, locations=range(DIM)), METHODS["LETKF"])
    found["few"] = messages(model_of(locations=[0.0] * DIM), METHODS["LETKF"])
    return found


def assert_same(name, parts, whole):
    tolerance = 2e-3 if "float32" in name else 1e-5 if "sharp" in name else 1e-7
    assert all(each.keys() == whole.keys() for each in parts), name
    for field, expected in whole.items():
        found = [each[field] for each in parts]
        for each in [torch.cat(found)] if field in ("particles", "log_weights") else found:
            torch.testing.assert_close(
                each,
                expected,
                rtol=tolerance,
                atol=tolerance,
                equal_nan=True,
                msg=lambda text, field=field: f"{name}, {field}: {text}",
            )


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.thorough)])
def test_ranks_match_one_process(count, tmp_path):
    found = ranks.launch(__file__, count, tmp_path)
    whole = {name: outcome(*case) for name, case in cases_for(count).items()}
    for name, expected in whole.items():
        assert_same(name, [each[name] for each in found], expected)
    assert_same("own", [each["own members"] for each in found], whole["LETKF on given members"])
    for name in METHODS:
        assert torch.equal(found[1]["resumed"][name], found[1][f"{name} on plain"]["mean"])

    # The cases reach what they are there for.
    assert whole["LETKF on overflow"]["lost"].any() and whole["LETKF on bounds"]["clipped"].any()
    assert whole["local implicit on overflow"]["lost"].any()
    assert whole["LETKF adaptive on plain"]["rejections"].any()
    assert "nonlinearity" in whole["weighed ETKF"]

    for each in found:
        assert max(each["largest"][:2]) < 0.6 and each["largest"][2] < 1.2
    assert min((sizes := largest_tensors())[:2]) >= 1 and sizes[2] >= 2  # paths over two times

    # Draws from the global generator differ between ranks, at the start and in a step.
    first, second = (each["draws"] for each in found[:2])
    assert (first[0] - second[0]).std() > 0.5 and (first - second).diff(dim=0).std() > 0.5

    assert any("1 of the 2 values" in x and "distance of 27 " in x for x in found[0]["far"])
    assert not found[1]["far"] and f"only 1 for {count} ranks" in found[1]["few"][0]


if __name__ == "__main__":
    ranks.serve(work)
