"""The limits in docs/warnings.md are the real ones, and the advice fits the method."""

import dataclasses
import re
from pathlib import Path

import catalog
import pytest
import torch

import torchpf as pf
from torchpf.methods.base import REMEDIES
from torchpf.run.diagnosis.signs import diagnostic_warnings

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\| (.+) \| (`.+`) \| ((?:above|below).*) \| (.+) \|$", PAGE, re.MULTILINE)


def messages(method, name, values):
    """What a run would say whose only diagnostic, or ESS, had these values."""
    values = torch.tensor(values, dtype=torch.float64)
    result = pf.Result(
        mean=values.new_zeros(len(values), 1),
        steps=torch.arange(len(values)),
        failed=torch.tensor(False),
        seed=0,
        ess=values if name == "ess" else torch.full_like(values, 1e6),
        diagnostics={} if name == "ess" else {name: values},
    )
    if name == "rejections":  # the values are their shares of a thousand
        result.departures = values.new_zeros(len(values), 1000)
        result.rejected = torch.arange(1000) < (1000 * values[:, None]).round()
    return dict(diagnostic_warnings(result, method, catalog.scalar_model()))


def limits(written):
    """Pairs of a method and its limit."""
    if written == "`particles`":
        return [(pf.ImplicitFilter(n, 16, carry_covariance=True), n) for n in (1, 3)]
    if "too few" not in written:
        return [(pf.ImplicitFilter(10), float(written))]
    rule = re.search(r"(\d+)% of the particles, but at least (\d+) and at most (\d+)", PAGE)
    percent, least, most = map(int, rule.groups())
    return [(pf.SIR(n), min(max(n * percent / 100, least), most)) for n in (20, 300, 10_000)]


def test_the_table_has_the_real_limits_of_every_warning():
    kinds = set()
    for words, names, condition, written in ROWS:
        span = int(found[1]) if (found := re.search(r"over (\d+)", condition)) else 1
        beyond = 1e-3 if condition.startswith("above") else -1e-3
        for method, limit in limits(written):
            method = pf.WeakVar4D() if "4D-Var" in condition else method
            method = pf.ParticleSmoother(method) if "smoothing" in names else method
            for name in re.findall(r"`(\w+)`", names):
                assert not messages(method, name, [limit] * span), (name, limit)
                ((kind, message),) = messages(method, name, [limit + beyond] * span).items()
                assert words in message
                kinds.add(kind)
    assert kinds == set(REMEDIES) - {"breakdown"}


def test_the_limits_of_the_implicit_methods():
    assert pf.ImplicitSmoother(10_000).fewest_particles()["ess"] == 50
    found = pf.ImplicitFilter(300, boost=10, kernel=0.5).fewest_particles()
    assert (found["ess"], found["parent_ess"], found["ancestor_ess"]) == (10, 4.5, 4.5)


# For each kind of trouble, the diagnostics that show it.
SHOWN_BY = {
    "collapse": {"parent_ess"},
    "ancestors": {"ancestor_ess"},
    "innovation": {"innovation", "misfit"},
    "convergence": {"converged"},
    "modes": {"modes"},
    "nonlinearity": {"nonlinearity"},
}
SETTINGS = "particles", "jitter", "inflation", "starts", "minimizer", "window", "background_cov"


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
@catalog.each(catalog.METHODS)
def test_advice_names_only_settings_that_the_method_has_and_other_methods(method):
    observations = pf.Observations([[1.2, -1.4]])
    given = pf.assimilate(catalog.model_for(method), observations, method, seed=0).diagnostics
    own = {field.name for field in dataclasses.fields(getattr(method, "filter", method))}
    kinds = [kind for kind, names in SHOWN_BY.items() if names & set(given)]
    assert kinds
    for kind in *kinds, "breakdown":
        advice = method.remedy(kind)
        settings = {
            name for name in SETTINGS if re.search(rf"(more|a|larger|shorter) {name}", advice)
        }
        assert settings <= own, advice
        assert type(method).__name__ not in re.findall(r"\w+", advice)


@pytest.mark.filterwarnings("error::torchpf.AssimilationWarning")
def test_the_example_of_the_readme_has_no_warning():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    namespace = {}
    exec(re.search(r"^```python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)[1], namespace)
    assert "parent_ess" in namespace["result"].diagnostics


@pytest.mark.parametrize("particles, limit", [(20, 2), (100, 10), (1000, 20), (10_000, 50)])
def test_the_implicit_smoother_has_a_higher_limit(particles, limit):
    method = pf.ImplicitSmoother(particles)
    assert messages(method, "ess", [0.99 * limit]) and not messages(method, "ess", [1.01 * limit])


@pytest.mark.parametrize("ess, kind", [(1.0, "collapse"), (100.0, "precision")])
def test_the_tiny_variance_of_a_collapse_is_not_blamed_on_rounding(ess, kind):
    one = torch.ones(1, 1, dtype=torch.float64)
    result = pf.Result(
        mean=one,
        variance=1e-31 * one,
        steps=torch.ones(1, dtype=torch.long),
        failed=torch.tensor(False),
        seed=0,
        ess=ess * one[0],
        particles=one.expand(100, 1),
    )
    assert list(dict(diagnostic_warnings(result, pf.SIR(100), pf.problems.nile()))) == [kind]
