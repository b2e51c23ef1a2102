"""Two gloo ranks on loopback. They run every case, and the test reads what they saved."""

import os
import warnings

import catalog
import driven
import numpy as np
import pytest
import ranks
import torch
from oracles import LinearCase, assert_within

import torchpf as pf
from torchpf.run.sharding import ShardedPopulation

REPLICAS, CASE = 16, LinearCase()
METHODS = {
    "SIR": pf.SIR(601),
    "SIR residual": pf.SIR(601, 1.0, "residual"),
    "GuidedSIR": pf.GuidedSIR(601),
    "GuidedProposal": pf.GuidedProposal(601, catalog.crude_proposal),
    "ImplicitFilter": pf.ImplicitFilter(301),
    "ImplicitFilter kernel": pf.ImplicitFilter(151, 3, kernel=0.5, kernel_inflation=1.0),
    "OptimalProposal": pf.OptimalProposal(601, adapted=True),
    "ImplicitFilter simplified": pf.ImplicitFilter(301, simplified=True),
    "NudgingFilter": pf.NudgingFilter(601),
    "HHPF": pf.HHPF(601),
}
FURTHER = METHODS.keys() - {"SIR", "GuidedSIR", "ImplicitFilter", "HHPF"}
DRIVEN = [
    "SIR",
    "GuidedSIR",
    "GuidedProposal",
    "ImplicitFilter",
    "OptimalProposal",
    "NudgingFilter",
]


def replicas(model, method, observations, **settings):
    results = []
    for seed in range(REPLICAS):
        online = pf.Assimilation(model, method, seed, keep=("path",), **settings)
        for values, step in zip(observations.values, observations.steps, strict=True):
            online.update(values, step)
        results.append(online.result())
    names = "mean", "variance", "log_likelihood", "path_mean", "ess", "particles"
    fields = [{name: getattr(each, name) for name in names} | each.diagnostics for each in results]
    return {name: torch.stack([each[name] for each in fields]) for name in fields[0]}


def lopsided(rank):
    """The second rank's prior lies where no weight can fall, so that it must be sent everything."""
    model = catalog.scalar_model(mean=1e3 * rank)
    return replicas(model, pf.SIR(1201), pf.Observations([0.5, 1.5, 1.0]), shard=True)


def with_inputs(method):
    case = driven.case_for(method)
    record = pf.Observations(
        case.all_values[1], steps=case.steps, inputs=case.inputs[1], sd=case.sd[1]
    )
    runs = [
        pf.assimilate(case.model(), record, method, seed=seed, shard=True)
        for seed in range(REPLICAS)
    ]
    return {
        name: torch.stack([getattr(x, name) for x in runs]) for name in ("mean", "log_likelihood")
    }


def traffic(rank):
    population, sent = ShardedPopulation(True, torch.device("cpu")), {}
    rows = torch.arange(1000 * rank, 1000 * rank + 100.0).double()[:, None].expand(-1, 1000)
    single = torch.where(rows[:, 0] == 7, 0, -torch.inf).double()
    for name, log_weights in {"even": torch.zeros(100).double(), "single": single}.items():
        before, weighted = population.bytes_sent, population.weigh(rows[:, :1], log_weights)
        (drawn,), _ = population.resample(
            [rows], weighted.log_weights, 200, "systematic", lambda shape: torch.full(shape, 0.5)
        )
        sent[name] = population.bytes_sent - before, drawn[:, 0]
    return sent


def chosen(names):
    """The ranks are processes of their own, so the choice reaches them through the environment."""
    return [name for name in names if (name in FURTHER) == bool(os.environ["FURTHER_METHODS"])]


def work(rank):
    observations = pf.Observations(CASE.values, steps=CASE.steps)
    found = {
        name: replicas(catalog.model_for(METHODS[name]), METHODS[name], observations, shard=True)
        for name in chosen(METHODS)
    }
    seed = pf.Assimilation(CASE.model(), pf.SIR(2), shard=True).seed
    found |= {"lopsided": lopsided(rank), "traffic": traffic(rank), "seed": seed}
    found["driven"] = {name: with_inputs(METHODS[name]) for name in chosen(DRIVEN)}
    return found


@pytest.mark.parametrize("further", ["", pytest.param("yes", marks=pytest.mark.thorough)])
def test_two_ranks(further, tmp_path, monkeypatch):
    monkeypatch.setenv("FURTHER_METHODS", further)
    first, second = ranks.launch(__file__, 2, tmp_path)
    assert first["seed"] == second["seed"]
    for name in chosen(METHODS):
        check_method(name, METHODS[name], first[name], second[name])
    for name, found in second["driven"].items():
        exact = driven.case_for(METHODS[name]).solve(1)
        assert_within(name, found["mean"], exact.mean, exact.variance**0.5, 0.02)
        assert_within(name, found["log_likelihood"], exact.log_likelihood, 1, 0.02)

    (mean, variance), _, log_likelihood = catalog.random_walk([0.5, 1.5, 1.0], 0.3, 0.5, 0.0, 1.0)
    found = second["lopsided"]
    assert_within("mean", found["mean"][..., 0], mean, variance**0.5, 0.01)
    assert_within("variance", found["variance"][..., 0], variance, variance, 0.02)
    assert_within("likelihood", found["log_likelihood"], log_likelihood + np.log(0.5), 1, 0.02)

    # A particle takes 8000 bytes: none moves if the weights are even, and a lone one moves once.
    assert first["traffic"]["even"][0] < 200 and 8000 < first["traffic"]["single"][0] < 8200
    assert second["traffic"]["even"][1].tolist() == list(range(1000, 1100))
    assert second["traffic"]["single"][1].tolist() == [7] * 100


def check_method(name, method, first, second):
    assert torch.equal(first["mean"], second["mean"]) and torch.equal(first["ess"], second["ess"])
    sizes = [each["particles"].shape[1] for each in (first, second)]
    assert sum(sizes) == method.ensemble_size() and max(sizes) < 0.51 * sum(sizes)
    observations = pf.Observations(CASE.values, steps=CASE.steps)
    with warnings.catch_warnings(action="ignore"):
        whole = replicas(catalog.model_for(method), method, observations)
    for count in "parent_ess", "ancestor_ess":  # ranks count families in groups, so only roughly
        assert torch.equal(first[count], second[count])
        ratios = first[count][:, :2].mean(0) / whole[count][:, :2].mean(0)
        assert ratios.tolist() == pytest.approx([1, 1], abs=0.25), (name, count)
    if name == "HHPF":  # against itself in one process, which has tests of its own
        for field in "mean", "variance", "log_likelihood":
            assert_within(f"{name} {field}", first[field] - whole[field], 0, 1, 0.01)
        return
    exact, bias = CASE.exact(), 4 / method.particles
    assert_within(f"{name} mean", first["mean"], exact.mean, exact.variance**0.5, bias)
    assert_within(f"{name} variance", first["variance"], exact.variance, exact.variance, 2 * bias)
    assert_within(f"{name} likelihood", first["log_likelihood"], exact.log_likelihood, 1, 2 * bias)
    if "kernel" not in name:
        assert_within(f"{name} path", first["path_mean"], exact.path_mean, 1, bias)


def test_what_cannot_be_sharded_is_refused():
    with pytest.raises(ValueError, match="EnKF cannot be sharded"):
        pf.Assimilation(CASE.model(), pf.EnKF(10), shard=True)
    with pytest.raises(ValueError, match="init_process_group"):
        pf.Assimilation(CASE.model(), pf.SIR(10), shard=True)


if __name__ == "__main__":
    ranks.serve(work)
