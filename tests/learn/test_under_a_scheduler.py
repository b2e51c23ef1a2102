"""Each task of a batch job trains on its own."""

import pytest
import torch
from lightning.fabric.utilities import rank_zero_only
from walks import events

import torchpf as pf

JOBS = {
    "SLURM": {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "2"},
    "torchrun": {"TORCHELASTIC_RUN_ID": "job", "WORLD_SIZE": "4", "RANK": "2", "LOCAL_RANK": "2"},
}


def fitted(**options):
    noise = torch.nn.Parameter(torch.tensor(100.0).double())
    dynamics = pf.Stepper(torch.nn.Identity(), 1, noise)
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1e2), dynamics, pf.GaussianObservation(1.0))
    pf.learn.fit(model, pf.Observations([1.0, 2.0]), pf.KalmanFilter(), epochs=2, **options)
    return noise.item()


@pytest.mark.parametrize("job", JOBS)
def test_a_task_learns_and_logs_as_a_lone_process_does(job, tmp_path, monkeypatch):
    alone = fitted()
    for name, value in JOBS[job].items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 2)  # as Lightning would have read it
    assert fitted(logger=tmp_path) == alone != 100
    assert events(tmp_path / "version_0").Tags()["scalars"] and rank_zero_only.rank == 2
