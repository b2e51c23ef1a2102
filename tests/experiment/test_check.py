"""`torchpf check` on the CPU. `device/` runs it on another device."""

import pytest
import torch

import torchpf as pf
from torchpf.compilation import policy
from torchpf.experiment import check
from torchpf.experiment.cli import main


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(check, "VARIABLES", 40)
    monkeypatch.setattr(check, "PARTICLES", 2000)


@pytest.mark.thorough
def test_it_passes_and_times_the_compiler(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    assert "cpu, compiled" in (report := capsys.readouterr().out) and "speed-up" in report


def test_it_reports_wrong_answers_and_errors_and_goes_on(monkeypatch, capsys):
    monkeypatch.setattr(policy, "TESTED_VERSIONS", ("1.0",))
    monkeypatch.setattr(check, "METHODS", [pf.ETKF(100, inflation=5.0), pf.HHPF(9), pf.ETKF(100)])
    assert main(["check", "--device", "cpu"]) == 1
    report = capsys.readouterr().out
    assert f"torch {torch.__version__}" in report and "tested only with torch 1.0" in report
    assert "FAILED: HHPF needs SlowFast" in report and report.count(" ok\n") == 1
    assert report.endswith("2 of the checks FAILED.\n")


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "mps:9"])
def test_a_device_that_is_not_there(name, capsys):
    assert main(["check", "--device", name]) == 2
    assert f"the device '{name}' cannot be used" in capsys.readouterr().err
