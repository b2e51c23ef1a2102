"""What a method declares is true, so the methods that a refusal names do work."""

import inspect

import catalog
import pytest
import torch

import torchpf as pf
from torchpf.methods.base import Method

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

KINDS = [getattr(pf, name) for name in pf.__all__ if name[0].isupper()]
KINDS = {each.__name__: each for each in KINDS if issubclass(each, Method)}
RECORD = pf.Observations([0.3, 0.1], every=2)


def built(name):
    needed = {
        "proposal": catalog.crude_proposal,
        "particles": 20,
        "half_width": 1.0,
        "filter": pf.SIR(20),
    }
    parameters = inspect.signature(KINDS[name]).parameters.values()
    return KINDS[name](**{p.name: needed[p.name] for p in parameters if p.default is p.empty})


def named_in(error):
    return set(str(error.value).rpartition(". ")[2].replace(",", " ").split()) & set(KINDS)


def runs(model, name, **options):
    try:
        pf.assimilate(model, RECORD, built(name), seed=0, **options)
    except ValueError:
        return False
    return True


DYNAMICS = {
    "plain": lambda: pf.Stepper(torch.sin, 1, 0.3),
    "located": lambda: pf.Stepper(torch.sin, 1, 0.3, locations=[0.0]),
    "random": lambda: pf.Stepper(lambda x: x + torch.randn_like(x), 1, 0.3),
    "multiplicative": lambda: pf.SDE(torch.sin, 1, 0.1, diffusion=torch.cos),
}


@pytest.mark.parametrize("errors", [pf.GaussianObservation, pf.CauchyObservation])
@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_a_refusal_names_just_the_methods_that_work(dynamics, errors):
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), DYNAMICS[dynamics](), errors(0.5))
    with pytest.raises(ValueError, match="HHPF needs SlowFast") as error:
        pf.assimilate(model, RECORD, built("HHPF"))
    assert named_in(error) == {name for name in KINDS if runs(model, name)}


def test_the_methods_named_as_differentiable_give_gradients():
    layer = torch.nn.Linear(1, 1).double()
    model = catalog.scalar_model(layer)
    with pytest.raises(ValueError, match="no differentiable") as error:
        pf.assimilate(model, RECORD, pf.Var3D(), differentiable=True)
    assert {"SIR", "EnKF", "KalmanFilter"} < named_in(error)
    for name in named_in(error) - {"HHPF"}:  # which needs another model
        result = pf.assimilate(model, RECORD, built(name), seed=0, differentiable=True)
        assert torch.autograd.grad(result.log_likelihood, layer.bias)[0].abs() > 0, name


def test_a_refusal_names_only_public_methods():
    with pytest.raises(ValueError, match="HHPF needs SlowFast") as error:
        pf.assimilate(pf.problems.nile(), RECORD, built("HHPF"))
    named = str(error.value).rpartition(": ")[2].split(", ")
    assert "SIR" in named and set(named) <= set(KINDS)


@pytest.mark.parametrize(
    "method", [pf.KalmanFilter(), pf.Var3D(), pf.StrongVar4D(background_cov=1.0)]
)
@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_a_fitted_prior_does_not_depend_on_the_seed(method):
    prior = torch.distributions.LogNormal(torch.zeros(1, dtype=torch.float64), 1.0)
    model = pf.StateSpaceModel(prior, pf.Stepper(torch.clone, 1, 0.1), pf.GaussianObservation(1.0))
    first, second = (pf.assimilate(model, pf.Observations([0.3]), method, seed=n) for n in (0, 1))
    assert first.mean.equal(second.mean)
