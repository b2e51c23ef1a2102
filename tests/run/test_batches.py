import pytest
import torch
from walks import Stop, assert_same, stop_at, walk

import torchpf as pf
from torchpf.run import batches
from torchpf.run.checkpoint import Checkpoint
from torchpf.support import memory


def leave_room(monkeypatch, method, experiments):
    """Shrink the memory until `chunk_size` gives so many experiments."""
    monkeypatch.setattr(batches, "device_memory", lambda device: 2**50)
    each = 2**50 / batches.chunk_size(walk(), method, [1])
    monkeypatch.setattr(batches, "device_memory", lambda device: each * (experiments + 0.5))


class Recorder:
    def log_metrics(self, metrics, step):
        self.last = metrics


def test_parts_give_what_the_whole_batch_gives(monkeypatch):
    means = torch.arange(12.0, dtype=torch.float64).view(2, 3, 2)
    model = pf.StateSpaceModel(pf.Gaussian(means, 1.0), walk().dynamics, walk().observation)
    twin, logger = pf.simulate(model, range(1, 6), batch=(2, 3), seed=0), Recorder()
    arguments = model, twin.observations, pf.KalmanFilter()
    whole = pf.assimilate(*arguments, truth=twin.truth, keep=("path",))
    leave_room(monkeypatch, pf.KalmanFilter(), 4)
    split = pf.assimilate(*arguments, truth=twin.truth, keep=("path",), logger=logger)
    for name in ("mean", "variance", "log_likelihood", "error", "path_mean", "failed"):
        torch.testing.assert_close(getattr(split, name), getattr(whole, name))
    assert logger.last["error"] == pytest.approx(float(whole.error[..., -1].mean()))


@pytest.mark.parametrize("mean", [0.5, torch.arange(6.0).view(3, 2)], ids=["scalar", "batched"])
def test_any_gaussian_prior_is_split_and_saved(monkeypatch, tmp_path, mean):
    dynamics = pf.Stepper(torch.nn.Linear(2, 2), 2, 0.3)
    model = pf.StateSpaceModel(pf.Gaussian(mean, 1.0), dynamics, pf.GaussianObservation(1.0))
    models = model, pf.with_parameters(model, {"bias": pf.Gaussian(0.0, 1.0)})
    arguments = pf.Observations(torch.ones(3, 4, 2)), pf.KalmanFilter()
    wholes = [pf.assimilate(each, *arguments) for each in models]
    leave_room(monkeypatch, pf.KalmanFilter(), 1)
    for number, (each, whole) in enumerate(zip(models, wholes, strict=True)):
        split = pf.assimilate(each, *arguments, checkpoint=tmp_path / f"{number}.pt")
        torch.testing.assert_close(split.mean, whole.mean)


def test_parts_are_small_and_draw_their_own_noise(monkeypatch):
    model, sizes = walk(), set()
    model.dynamics.register_forward_hook(lambda _, given, out: sizes.add(out.numel() // 2))
    leave_room(monkeypatch, pf.SIR(50), 2)
    result = pf.assimilate(model, pf.Observations(torch.zeros(5, 4, 2)), pf.SIR(50), seed=0)
    assert max(sizes) == 100 and result.particles.shape == (5, 50, 2)
    assert len(result.log_likelihood.unique()) == 5


def test_a_split_run_resumes_on_a_machine_with_more_memory(monkeypatch, tmp_path):
    model = walk()
    arguments = model, pf.Observations(torch.zeros(5, 6, 2)), pf.SIR(50)
    monkeypatch.setattr(Checkpoint, "due", lambda self: True)
    leave_room(monkeypatch, pf.SIR(50), 2)
    whole = pf.assimilate(*arguments, seed=0)
    model.dynamics.hook = stop_at(3)
    with pytest.raises(Stop):
        pf.assimilate(*arguments, seed=0, checkpoint=tmp_path / "c.pt")
    model.dynamics.hook = None
    leave_room(monkeypatch, pf.SIR(50), 100)
    assert_same(pf.assimilate(*arguments, checkpoint=tmp_path / "c.pt"), whole)


def test_a_failure_is_located_in_the_whole_batch(monkeypatch):
    values = torch.zeros(5, 4, 2, dtype=torch.float64)
    values[3, 2] = 1e200
    leave_room(monkeypatch, pf.SIR(50), 2)
    with pytest.raises(pf.AssimilationError, match="from experiment 2 .* experiment 1 broke"):
        pf.assimilate(walk(), pf.Observations(values), pf.SIR(50))
    result = pf.assimilate(walk(), pf.Observations(values), pf.SIR(50), on_failure="mask")
    assert result.failed.nonzero().tolist() == [[3]]


def test_what_no_split_can_make_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda device: 3 * 10**8)
    leave_room(monkeypatch, pf.SIR(10_000), 10)
    for batch, keep in [(1000, ()), (10, ("particles",))]:
        observations = pf.Observations(torch.zeros(batch, 100, 2))
        with pytest.raises(ValueError, match="holding the ensembles .* fewer experiments"):
            pf.assimilate(walk(), observations, pf.SIR(10_000), keep=keep)


def test_a_warning_counts_the_whole_batch_and_points_at_the_call(monkeypatch):
    values = torch.zeros(5, 4, 2)
    values[[0, 4], 2] = 1e3
    leave_room(monkeypatch, pf.KalmanFilter(), 2)
    with pytest.warns(pf.AssimilationWarning, match="in 2 of 5 experiments") as caught:
        pf.assimilate(walk(), pf.Observations(values), pf.KalmanFilter())
    assert [warning.filename for warning in caught] == [__file__]
