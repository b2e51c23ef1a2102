"""The hints that follow a rejected setting."""

import pickle

import pytest

import torchpf as pf
from torchpf.experiment import cli
from torchpf.experiment.execution.job import explain

GRID = ". To sweep over several values, write {grid: [...]}"
QUOTES = ". Write it without quotes"


@pytest.mark.parametrize(
    "setting, kind, hint",
    [
        ({"particles": [5, 9]}, TypeError, GRID),
        ({"particles": "5,9"}, TypeError, GRID),
        ({"resample_below": [0.1]}, TypeError, GRID),
        ({"resampler": ["systematic", "stratified"]}, ValueError, GRID),
        ({"particles": "1e3"}, TypeError, QUOTES),
        ({"resample_below": "0.5"}, TypeError, QUOTES),
        ({"resampler": "5"}, ValueError, ""),
        ({"particles": "many"}, TypeError, ""),
        ({"particles": (5, 9)}, TypeError, ""),
        ({"particles": lambda: 5}, TypeError, ""),
    ],
)
def test_the_hint_follows_from_the_value_and_survives_pickling(setting, kind, hint):
    with pytest.raises(kind) as caught:
        pf.SIR(**{"particles": 5} | setting)
    for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
        assert isinstance(error, kind) and explain(error) == f"{caught.value}{hint}"


def test_a_method_that_does_not_suit_the_model_is_refused_by_its_needs(tmp_path, capsys):
    file = tmp_path / "run.yaml"
    file.write_text(
        "problem: stochastic_volatility\nmethod: {name: OptimalProposal, particles: 5}\n"
        "twins: {count: 1, until: 3}\n"
    )
    assert cli.main(["run", str(file), "--out", str(tmp_path / "out")]) != 0
    assert "OptimalProposal needs a GaussianObservation" in "".join(capsys.readouterr())
