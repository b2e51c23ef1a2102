import pathlib

import pytest
import torch
from torch import nn

import torchpf as pf

FIXTURE = pathlib.Path(__file__).parent / "data" / "surrogate_format_1.pt"
FULL = [[0.3, 0.1, 0.0], [0.1, 0.2, 0.0], [0.0, 0.0, 0.1]]


def trained(network):
    generator = torch.Generator().manual_seed(0)
    network.standardize(5 * torch.randn(9, 3, generator=generator))
    for parameter in network.parameters():
        nn.init.normal_(parameter, std=0.3, generator=generator)
    return network


def assert_same_step(one, other, dtype=torch.float32):
    assert (one.noise_dim, one.dt) == (other.noise_dim, other.dt)
    state = torch.linspace(-1, 2, 6, dtype=dtype).view(2, 3)
    arguments = state, state.cos()[:, : one.noise_dim], torch.tensor(0)
    torch.testing.assert_close(one(*arguments), other(*arguments), rtol=0, atol=0)


@pytest.mark.parametrize("noise", [0.0, 0.5, [0.1, 0.0, 0.3], FULL], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dynamics_of_ready_networks_load_on_their_own(tmp_path, noise, dtype):
    dense = trained(pf.learn.Dense(3, hidden=[5], activation="tanh", residual=True)).to(dtype)
    conv = trained(pf.learn.PeriodicConv(1, [4])).to(dtype)
    ring = pf.Locations(range(3), period=3)
    for saved in pf.Stepper(dense, 3, noise), pf.SDE(conv, 3, 0.1, noise, "euler", locations=ring):
        pf.learn.save(saved, tmp_path / "a.pt")
        loaded = pf.learn.load(tmp_path / "a.pt")
        assert_same_step(saved, loaded, dtype)
    assert loaded.locations.period.tolist() == [3]


def test_a_learned_covariance_loads_as_a_parameter_or_as_a_constant(tmp_path):
    def build(noise):
        return pf.Stepper(trained(pf.learn.Dense(3, hidden=[2])), 3, nn.Parameter(noise))

    saved = build(torch.tensor(FULL))
    pf.learn.save(saved, tmp_path / "a.pt")
    assert_same_step(saved, pf.learn.load(tmp_path / "a.pt"))
    assert_same_step(saved, pf.learn.load(tmp_path / "a.pt", into=build(torch.eye(3))))


def test_a_model_with_a_users_code_loads_into_a_rebuilt_one(tmp_path):
    def build(network, noise=0.0):
        dynamics = pf.SDE(pf.learn.Corrected(torch.sin, network), 3, 0.1, noise)
        return pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), dynamics, pf.GaussianObservation(1.0))

    saved, path = build(trained(pf.learn.Dense(3)), FULL), tmp_path / "a.pt"
    pf.learn.save(saved, path)
    with pytest.raises(ValueError, match="into="):
        pf.learn.load(path)
    assert_same_step(saved.dynamics, pf.learn.load(path, build(pf.learn.Dense(3))).dynamics)

    other = pf.learn.Dense(3, hidden=[64, 8])
    model = build(other)
    with pytest.raises(ValueError, match=r"layers.2.bias is \(64,\) in the file, and \(8,\)"):
        pf.learn.load(path, model)
    assert other.spread.tolist() == [1, 1, 1] and model.dynamics.noise_dim == 0


def twin_of(model, **options):
    return pf.simulate(model, [2, 3, 6], batch=2, seed=0, **options).observations.values


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [pf.Stepper, pf.SDE])
def test_bounds_counters_and_inputs_load_on_their_own(tmp_path, kind, dtype):
    network = pf.learn.Dense(3, hidden=[5], inputs=2, residual=True).to(dtype)
    for parameter in network.parameters():
        nn.init.normal_(parameter, generator=torch.Generator().manual_seed(0))
    options = {"bounds": ([0.1, None, None], [None, 0.3, None]), "reset": [2], "with_inputs": 2}
    saved = kind(network, 3, dt=0.5, noise_cov=FULL, **options)
    pf.learn.save(saved, tmp_path / "a.pt")
    loaded, inputs = pf.learn.load(tmp_path / "a.pt"), torch.arange(12.0).view(6, 2).sin()
    one, other = (
        pf.StateSpaceModel(pf.Gaussian(0.0, 1.0), each, pf.GaussianObservation(1.0))
        for each in (saved, loaded)
    )
    assert loaded.with_inputs == 2
    assert twin_of(one, inputs=inputs).equal(twin_of(other, inputs=inputs))
    with pytest.raises(ValueError, match=r"counter_mask is \(3,\) in the file, and absent"):
        pf.learn.load(tmp_path / "a.pt", into=kind(network, 3, dt=0.5, with_inputs=2))


@pytest.mark.parametrize("key", ["layers.0.bias", "noise_cov.variance", "observation.cov.variance"])
@pytest.mark.parametrize("wrap", [pf.by_experiment, pf.with_parameters])
def test_models_with_replaced_tensors_load_into_rebuilt_ones(tmp_path, wrap, key):
    def build(network, size, noise):
        dynamics = pf.Stepper(network, 3, noise, bounds=(-size, None))
        errors = pf.GaussianObservation([size] * 3)
        model = pf.StateSpaceModel(pf.Gaussian(0.0, size), dynamics, errors)
        values = nn.Parameter(size * torch.arange(1.0, 7.0).view(2, 3))
        return wrap(model, {key: values if wrap is pf.by_experiment else pf.Gaussian(size, 1e-3)})

    saved = build(trained(pf.learn.Dense(3, hidden=[3])), 0.5, [0.1, 0.2, 0.3])
    pf.learn.save(saved, tmp_path / "a.pt")
    network = pf.learn.Dense(3, hidden=[3])
    fresh = build(network, 2.0, [1.0] * 3 if "noise" in key else 0.0)
    assert twin_of(pf.learn.load(tmp_path / "a.pt", into=fresh)).equal(twin_of(saved))


def test_a_file_of_format_1_still_loads():
    """It holds x' = x + 2 tanh(0.5 x) - 1, with noise of variance 0.25."""
    state = torch.tensor([[0.8]])
    moved = pf.learn.load(FIXTURE)(state, torch.ones(1, 1), torch.tensor(0))
    torch.testing.assert_close(moved, state + 2 * (0.5 * state).tanh() - 1 + 0.5)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def test_loading_runs_no_code(tmp_path):
    archive = torch.load(FIXTURE)
    archive["content"]["recipe"] = Payload(tmp_path / "ran")
    torch.save(archive, tmp_path / "a.pt")
    with pytest.raises(ValueError, match="not a torchpf surrogate"):
        pf.learn.load(tmp_path / "a.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "format 99"),
        ({"content": {"recipe": {"kind": "Other"}, "weights": {}, "noise": {}}}, "not a valid"),
        ({"content": []}, "not a valid"),
    ],
)
def test_a_newer_or_malformed_file_is_refused(tmp_path, change, message):
    torch.save(torch.load(FIXTURE) | change, tmp_path / "a.pt")
    with pytest.raises(ValueError, match=message):
        pf.learn.load(tmp_path / "a.pt")


def test_a_failed_save_leaves_the_last_file(tmp_path, monkeypatch):
    def full_disk(content, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.pt"
    pf.learn.save(pf.learn.Dense(3, 2), path)
    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        pf.learn.save(pf.learn.Dense(4), path)
    assert pf.learn.load(path)(torch.ones(3)).shape == (2,)
    assert list(tmp_path.iterdir()) == [path]
