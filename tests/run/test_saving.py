import contextlib
import os
import threading
import types
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import catalog
import numpy as np
import pytest
import torch
from walks import Stop, assert_same, curve, stop_at, walk

import torchpf as pf
from torchpf.experiment.output.events import EventLogger
from torchpf.experiment.output.scoring import score
from torchpf.run.checkpoint import Checkpoint, ShardedCheckpoint

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")  # tiny ensembles
SAVED = Path(__file__).parents[1] / "saved"
TIMES = {
    "none": None,
    "years": np.arange(1871, 1876),
    "floats": np.linspace(0.1, 0.5, 5),
    "dates": np.arange("2020-02-27", "2020-03-03", dtype="datetime64[D]"),
    "text": np.array(["a", "=b", "ç", "d", "2001-02-30"]),
}


@pytest.fixture
def every_observation(monkeypatch):
    monkeypatch.setattr(Checkpoint, "due", lambda self: True)


def record(batch=(3,), count=12):
    return pf.simulate(walk(), range(2, 2 * count + 1, 2), batch, seed=0).observations


@contextlib.contextmanager
def room_for(size):
    """Writing fails beyond so many bytes, as it does on a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("suffix", [".pt", ".nc"])
@pytest.mark.parametrize(
    "times, batch, method",
    [
        ("none", (), pf.SIR(7)),
        ("years", (3,), pf.KalmanFilter()),
        ("floats", (2, 3), pf.SIR(5)),
        ("dates", (), pf.EnKF(4)),
        ("text", (5,), pf.SIR(5)),
    ],
)
def test_a_result_survives_saving(tmp_path, suffix, times, batch, method):
    twin = pf.simulate(walk(), range(1, 6), batch, seed=0)
    observations = pf.Observations(twin.observations.values, times=TIMES[times], names=["a", "b/c"])
    options = {"seed": 2**70, "truth": twin.truth, "keep": ("path", "particles")}
    result = pf.assimilate(walk().float(), observations, method, **options)
    result.diagnostics |= {  # of any name, type and width
        "converged": result.error < 1,
        "time": result.error.long(),
        "per/component": result.mean + 1,
    }
    result.save(tmp_path / "new" / f"result{suffix}")
    assert_same(result, pf.load(tmp_path / "new" / f"result{suffix}"))


def test_to_xarray_names_the_axes():
    result = pf.assimilate(pf.problems.nile(), pf.problems.nile_observations(), pf.SIR(50), seed=0)
    dataset = result.to_xarray()
    assert dataset["mean"].sel(time=1900, component=0) == float(result.mean[29, 0])
    assert dataset["particles"].dims == ("particle", "component")


@pytest.mark.parametrize("name", ["result.pt", "result.nc"])
def test_results_of_format_1_still_load(name):
    saved = pf.load(SAVED / name)
    exact = pf.assimilate(
        pf.problems.nile(), pf.problems.nile_observations()[:5], pf.KalmanFilter()
    )
    torch.testing.assert_close(saved.mean, exact.mean)
    assert saved.times.tolist() == [1871, 1872, 1873, 1874, 1875] and saved.names == ("volume",)


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    (tmp_path / "c.pt").write_bytes((SAVED / "checkpoint.pt").read_bytes())
    model, steps = walk(), []
    observations = pf.Observations(np.arange(12.0).reshape(6, 2) / 4)
    exact = pf.assimilate(model, observations, pf.KalmanFilter())
    model.dynamics.hook = steps.append
    resumed = pf.assimilate(model, observations, pf.KalmanFilter(), checkpoint=tmp_path / "c.pt")
    torch.testing.assert_close(resumed.mean, exact.mean)
    assert 5 in steps and 2 not in steps


def test_loading_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"torchpf": "result", "format": 1, "content": Payload()}, tmp_path / "r.pt")
    with pytest.raises(ValueError, match="not a torchpf result"):
        pf.load(tmp_path / "r.pt")
    assert not (tmp_path / "ran").exists()


def test_a_flipped_bit_in_netcdf_is_noticed(tmp_path):
    result = pf.assimilate(walk(), record(), pf.KalmanFilter())
    result.save(path := tmp_path / "r.nc")
    content = bytearray(path.read_bytes())
    content[content.index(result.mean.contiguous().numpy().tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        pf.load(path)


def test_files_of_another_kind_or_format_or_with_a_flipped_bit_are_refused(tmp_path):
    path = tmp_path / "r.pt"
    with pytest.raises(ValueError, match="holds a torchpf checkpoint, not a result"):
        pf.load(SAVED / "checkpoint.pt")
    torch.save({"torchpf": "result", "format": 2, "content": {}}, path)
    with pytest.raises(ValueError, match="format 2.*Upgrade"):
        pf.load(path)
    content = bytearray((SAVED / "result.pt").read_bytes())
    with zipfile.ZipFile(SAVED / "result.pt") as members:
        numbers = members.read(next(name for name in members.namelist() if name.endswith("data/0")))
    content[content.index(numbers)] ^= 1
    for damaged in (content, b"", (SAVED / "result.nc").read_bytes()[:3000]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            pf.load(path)


@pytest.mark.parametrize(
    "method",
    [pf.SIR(30, jitter=0.5), pf.EnKF(8), pf.KalmanFilter()],
    ids=lambda method: type(method).__name__,
)
def test_an_interrupted_run_goes_on_to_the_same_result(tmp_path, every_observation, method):
    model, observations, steps = walk(), record(), []
    options = {"keep": ("path", "particles"), "checkpoint": tmp_path / "run.pt"}
    whole = pf.assimilate(model, observations, method, seed=5, keep=options["keep"])
    for seed, last in [(5, 7), (None, 16)]:
        model.dynamics.hook = stop_at(last)
        with pytest.raises(Stop):
            pf.assimilate(model, observations, method, seed=seed, **options)
    model.dynamics.hook = steps.append
    assert_same(pf.assimilate(model, observations, method, **options), whole)
    assert not set(steps) & set(range(1, 10))
    model.dynamics.hook = stop_at(23)
    assert_same(pf.assimilate(model, observations, method, **options), whole)


@catalog.each(catalog.METHODS)
def test_every_method_is_logged_resumed_scored_and_saved(tmp_path, every_observation, method):
    model = catalog.model_for(method)
    twin = pf.simulate(model, [2, 4, 6], 2, seed=0)
    arguments, options = (model, twin.observations, method), {"seed": 1, "truth": twin.truth}
    whole = pf.assimilate(*arguments, **options)

    class Fatal(EventLogger):
        def log_metrics(self, metrics, step):
            if step == 4:
                raise Stop

    options["checkpoint"] = tmp_path / "run.pt"
    with pytest.raises(Stop):
        pf.assimilate(*arguments, **options, logger=Fatal(tmp_path / "first"))
    assert options["checkpoint"].exists()
    resumed = pf.assimilate(*arguments, **options, logger=EventLogger(tmp_path))
    resumed.save(tmp_path / "r.nc")
    assert_same(pf.load(tmp_path / "r.nc"), whole)
    assert curve(tmp_path, "error")[6] == pytest.approx(float(whole.error[:, -1].mean()))
    scores = score(resumed, twin.truth[..., : whole.mean.shape[-1]], 0)["scores"]
    assert scores["rmse"] == pytest.approx(float(whole.error.mean()))


def test_the_checkpoint_of_another_run_is_refused(tmp_path):
    given = {"model": walk(), "observations": record(), "method": pf.SIR(30), "seed": 0}
    pf.assimilate(**given, checkpoint=tmp_path / "run.pt")
    before, edited, noisier = (tmp_path / "run.pt").read_bytes(), record(), walk()
    edited.values[2, 11, 1] += 1e-12
    noisier.observation = pf.GaussianObservation(1.001)
    changes = {
        "seed was 0 and is now 1": {"seed": 1},
        "method.particles was 30 and is now 31": {"method": pf.SIR(31)},
        "model.dynamics has changed": {"model": walk(0.9000001)},
        "model.observation": {"model": noisier},
        "dtype": {"model": walk().float()},
        "observations has changed": {"observations": edited},
        "keep": {"keep": ("path",)},
    }
    for message, change in changes.items():
        with pytest.raises(ValueError, match=message):
            pf.assimilate(**given | change, checkpoint=tmp_path / "run.pt")
    assert (tmp_path / "run.pt").read_bytes() == before


def test_ranks_go_on_from_the_latest_state_that_all_have_saved(tmp_path):
    barrier, offered = threading.Barrier(2, timeout=60), {}

    def resume(rank):
        def gathered(tensor):
            offered[rank] = tensor
            barrier.wait()
            return torch.stack([offered[0], offered[1]])

        ranks = types.SimpleNamespace(rank=rank, size=2, device="cpu", gathered=gathered)
        identity = types.SimpleNamespace(record=lambda *_: {}, changes=lambda *_: [])
        file = ShardedCheckpoint(tmp_path / "run.pt", identity, ranks)
        saved = file.read(None)
        return file, saved and saved["runs"][0]["count"]

    def attempt(*writes):
        """Each rank writes after these observations, and is killed. Returns where they resumed."""
        with ThreadPoolExecutor(2) as pool:
            files, counts = zip(*pool.map(resume, range(2)), strict=True)
        for file, own in zip(files, writes, strict=True):
            for count in own:
                file.write({"runs": [{"count": count}]})
        return counts

    assert attempt([1], []) == (None, None)
    assert attempt([2, 4], [2, 4, 6]) == (None, None)
    assert attempt([5], []) == (4, 4)
    assert attempt([7, 8], [7, 8]) == (4, 4)
    assert attempt([9], [9]) == (8, 8)
    for path in tmp_path.glob("*rank1*"):
        path.unlink()
    with pytest.raises(ValueError, match="some are lost"):
        attempt([], [])
    assert len(os.listdir(tmp_path)) == 2


def test_a_truncated_checkpoint_is_named_and_left_alone(tmp_path):
    path = tmp_path / "run.pt"
    pf.assimilate(walk(), record(), pf.SIR(30), checkpoint=path)
    path.write_bytes(half := path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="run.pt is cut short.*Delete it"):
        pf.assimilate(walk(), record(), pf.SIR(30), checkpoint=path)
    assert path.read_bytes() == half


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, every_observation):
    arguments, options = (walk(), record(), pf.SIR(300)), {"seed": 0, "keep": ("particles",)}
    with room_for(150_000), pytest.raises(OSError, match="run.pt: File too large.*unharmed"):
        pf.assimilate(*arguments, **options, checkpoint=tmp_path / "run.pt")
    assert os.listdir(tmp_path) == ["run.pt"]
    resumed = pf.assimilate(*arguments, **options, checkpoint=tmp_path / "run.pt")
    assert_same(resumed, pf.assimilate(*arguments, **options))


def test_a_full_disk_under_the_curves_is_named(tmp_path):
    with room_for(500), pytest.raises(OSError, match="could not write .*tfevents.*File too large"):
        pf.assimilate(walk(), record(), pf.SIR(30), seed=0, logger=EventLogger(tmp_path))


@pytest.mark.parametrize("name", ["result.pt", "result.nc"])
def test_a_full_disk_leaves_the_last_good_result(tmp_path, name):
    small, large = (pf.assimilate(walk(), record(), pf.SIR(size)) for size in (5, 5000))
    small.save(tmp_path / name)
    with room_for(50_000), pytest.raises(OSError, match="could not write"):
        large.save(tmp_path / name)
    assert_same(pf.load(tmp_path / name), small)


@pytest.mark.parametrize(
    "method",
    [pf.SIR(5, resampler=np.str_("residual")), pf.Var3D(background_cov=np.array([1.0, 2.0])[::-1])],
)
def test_settings_from_numpy_go_through_a_checkpoint(method, tmp_path):
    arguments = walk(), pf.Observations(np.ones((3, 2))), method
    options = {"keep": np.array(["path"]), "checkpoint": tmp_path / "run.pt"}
    assert_same(pf.assimilate(*arguments, **options), pf.assimilate(*arguments, **options))


def test_only_torchs_zip_format_is_handed_to_its_loader(tmp_path, monkeypatch):
    pf.assimilate(pf.problems.nile(), pf.Observations([1e3]), pf.SIR(9)).save(
        path := tmp_path / "a.pt"
    )
    path.write_bytes(b"anything" + path.read_bytes())  # which is still a valid zip file
    monkeypatch.setattr(torch, "load", lambda *_, **__: pytest.fail("it was loaded"))
    with pytest.raises(ValueError, match="damaged or not a torchpf"):
        pf.load(path)
