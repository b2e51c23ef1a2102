"""Every method against the exact posterior of a linear model, and of a scalar one on a grid."""

import dataclasses
import itertools

import catalog
import numpy as np
import pytest
from oracles import LinearCase, ScalarCase, assert_matches

import torchpf as pf

MINIMIZERS = {"GaussNewton": pf.GaussNewton(), "LBFGS": pf.LBFGS(), "descent": pf.GradientDescent()}
MAPS = {"quadratic": pf.QuadraticMap(), "random": pf.RandomMap(), "free": pf.RandomMap(False)}
COMBINATIONS = pytest.mark.parametrize(
    ("variables", "map", "minimizer"), list(itertools.product(["path", "noise"], MAPS, MINIMIZERS))
)
# Without curvature, the weights of a long window are too uneven for a tight test.
SHORT = LinearCase(steps=(2, 3, 5, 6))
COLUMN = np.array([[0.5], [0.3], [-0.2]])
SINGULAR = LinearCase(noise_cov=COLUMN @ COLUMN.T)
PERFECT = LinearCase(noise_cov=np.zeros((3, 3)))


@catalog.each(catalog.EXACT)
def test_linear_model(method):
    assert_matches(LinearCase(), method, path=not isinstance(method, pf.Var3D))


@pytest.mark.parametrize("resampler", ["systematic", "stratified", "multinomial", "residual"])
def test_linear_model_with_each_resampler(resampler):
    assert_matches(LinearCase(), pf.SIR(1000, 1.0, resampler))


@COMBINATIONS
def test_implicit_filter_on_the_linear_model(variables, map, minimizer):
    # At the paper's 10%, descent stops so far out that the weights are too uneven for a tight test.
    chosen = pf.GradientDescent(0.003) if minimizer == "descent" else MINIMIZERS[minimizer]
    boost = 12 if minimizer == "descent" or map == "free" else 2
    assert_matches(SHORT, pf.ImplicitFilter(100, boost, MAPS[map], chosen, variables=variables))


@COMBINATIONS
def test_implicit_filter_on_the_scalar_model(variables, map, minimizer):
    settings = {"variables": variables, "starts": 1}
    method = pf.ImplicitFilter(100, 4, MAPS[map], MINIMIZERS[minimizer], **settings)
    assert_matches(ScalarCase(), method)


@pytest.mark.parametrize(("map", "minimizer"), list(itertools.product(MAPS, MINIMIZERS)))
@pytest.mark.parametrize(
    "case", [SINGULAR, ScalarCase(state_dependent=True)], ids=["singular", "state-dependent"]
)
def test_implicit_filter_where_only_noise_variables_exist(case, map, minimizer):
    boost = 24 if minimizer == "descent" and case is SINGULAR else 4
    assert_matches(case, pf.ImplicitFilter(100, boost, MAPS[map], MINIMIZERS[minimizer], starts=1))


@pytest.mark.parametrize("minimizer", MINIMIZERS)
@pytest.mark.parametrize("variables", ["path", "noise"])
def test_weak_4dvar_and_smoother_with_each_minimizer(variables, minimizer):
    exact = pf.GradientDescent(1e-14, 2000) if minimizer == "descent" else MINIMIZERS[minimizer]
    variational = pf.WeakVar4D(2, minimizer=exact, variables=variables)
    assert_matches(SHORT, variational, replicas=2, bias=1e-4)
    assert_matches(SHORT, pf.ImplicitSmoother(400, minimizer=exact, variables=variables, starts=1))


@pytest.mark.parametrize("minimizer", MINIMIZERS)
def test_strong_4dvar_and_3dvar_with_each_minimizer(minimizer):
    exact = pf.GradientDescent(1e-14, 2000) if minimizer == "descent" else MINIMIZERS[minimizer]
    assert_matches(PERFECT, pf.StrongVar4D(minimizer=exact), replicas=2, bias=1e-4)
    assert_matches(PERFECT, pf.StrongVar4D(3, minimizer=exact), replicas=2, bias=1e-4)
    assert_matches(LinearCase(), pf.Var3D(minimizer=exact), replicas=2, bias=1e-4, path=False)


@pytest.mark.parametrize("map", ["quadratic", "random"])
@pytest.mark.parametrize("case", [PERFECT, SINGULAR], ids=["perfect", "singular"])
@pytest.mark.parametrize("window", [None, 2])
def test_implicit_smoother_without_full_noise(case, map, window):
    assert_matches(case, pf.ImplicitSmoother(400, MAPS[map], window=window))


@pytest.mark.parametrize(
    "method",
    [
        pf.SIR(1000),
        pf.GuidedSIR(1000),
        pf.GuidedSIR(1000, guide="present"),
        pf.ImplicitFilter(100, 4),
        pf.ImplicitFilter(300, adapted=False),
        pf.ImplicitFilter(300, simplified=True),
        pf.ImplicitSmoother(1000),
        pf.BootstrapSmoother(2000),
        pf.BootstrapSmoother(2000, window=2),
    ],
    ids=repr,
)
def test_scalar_model(method):
    assert_matches(ScalarCase(), method)


@pytest.mark.parametrize("method", [pf.OptimalProposal(1000), pf.NudgingFilter(1000)], ids=repr)
def test_scalar_model_with_gaussian_errors(method):
    assert_matches(ScalarCase("gaussian"), method)


@pytest.mark.parametrize("errors", ["cauchy", "poisson", "square"])
@pytest.mark.parametrize("method", [pf.SIR(4000), pf.ImplicitFilter(100, 10)], ids=["SIR", "IPF"])
def test_other_observation_models(errors, method):
    assert_matches(ScalarCase(errors), method)


@pytest.mark.parametrize(
    "method",
    [
        pf.ImplicitFilter(300, adapted=False),
        pf.ImplicitFilter(200, 3, adapted=False),
        pf.ImplicitFilter(200, 3, kernel=0.7, kernel_inflation=1.0),
    ],
    ids=["plain", "boosted", "kernel"],
)
def test_variants_on_the_linear_model(method):
    assert_matches(LinearCase(), method, path=not method.kernel)


def test_kernel_needs_no_model_noise():
    method = pf.ImplicitFilter(200, 3, kernel=0.7, kernel_inflation=1.0)
    assert_matches(PERFECT, method, path=False)


def test_the_oracle_notices_a_wrong_model():
    wrong = dataclasses.replace(LinearCase(), noise_cov=1.5 * LinearCase().noise_cov)
    with pytest.raises(AssertionError, match="off by"):
        assert_matches(LinearCase(), pf.SIR(1000), model=wrong.model())
