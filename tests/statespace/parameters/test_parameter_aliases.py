"""Every use of an estimated tensor sees the particle's own value, or is refused."""

import copy
import functools
import math
import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("error::torchpf.AssimilationWarning")

PRIOR = pf.Gaussian(0.35, 0.003)
STEP = torch.tensor(3)
STATES = torch.tensor([[15.0, 0.2], [12.0, 0.3], [9.0, 0.45]], dtype=torch.float64)
STORE, K = STATES[:, :1], STATES[:, 1:]


def number(value):
    return torch.tensor(value, dtype=torch.float64)


class Holder(nn.Module):
    """Calls `rule(self, x)`, and holds `k`."""

    def __init__(self, k, rule=lambda self, x: self.k * x):
        super().__init__()
        self.rule = rule
        if isinstance(k, nn.Parameter):
            self.k = k
        else:
            self.register_buffer("k", k)

    def forward(self, x):
        return self.rule(self, x)


def parameter(value=0.5):
    return nn.Parameter(number(value))


def model_of(step, observation=None, prior=None, dim=1):
    observation = observation or pf.GaussianObservation(0.01)
    prior = prior or pf.Gaussian([15.0] * dim, 1.0)
    return pf.StateSpaceModel(prior, pf.Stepper(step, dim), observation)


def moved(model, states=STATES):
    with torch.no_grad():
        return model.dynamics.advance(states, states[..., :0], STEP)[..., :-1]


class Lake(pf.Dynamics):
    def __init__(self, k):
        super().__init__(1, 1)
        self.k = parameter(k)

    def forward(self, store, noise, step):
        return (1 - self.k) * store + 5 + 4 * torch.sin(step * 0.5) + 0.05 * noise

    def gauge(self, store):
        return Normal(self.k * store, 0.1)


def test_one_constant_drains_a_lake_and_sets_its_outflow():
    def model(k, variance):
        lake = Lake(k)
        gauge = pf.DistributionObservation(lake.gauge)
        return pf.StateSpaceModel(pf.Gaussian([15.0], variance), lake, gauge)

    flows = pf.simulate(model(0.3, 1.0), range(1, 61), seed=0).observations
    extended = pf.with_parameters(model(0.5, 25.0), {"k": pf.Gaussian(0.35, 0.01)})
    result = pf.assimilate(extended, flows, pf.SIR(5000, jitter=0.5), seed=0)
    assert result.mean[-1, 1] == pytest.approx(0.3, abs=0.02)  # the posterior's sd is 0.003


def in_a_list(drain):
    return Holder(None, lambda self, x, held=[drain.k]: torch.stack(held)[0] * x)  # noqa: B006


def as_attribute(drain):
    other = Holder(None, lambda self, x: self.plain * x)
    vars(other)["plain"] = drain.k
    return other


ALIASES = {
    "same module": lambda drain: drain,
    "bound method": lambda drain: drain.forward,
    "tied": lambda drain: Holder(drain.k),
    "closed-over module": lambda drain: lambda x: drain(x),
    "closed-over tensor": lambda drain: (lambda k: lambda x: k * x)(drain.k),
    "keyword": lambda drain: functools.partial(torch.mul, other=drain.k),
    "list": in_a_list,
    "plain attribute": as_attribute,
}


@pytest.mark.parametrize("make", [parameter, lambda: number(0.5)], ids=["parameter", "buffer"])
@pytest.mark.parametrize("alias", ALIASES)
def test_every_alias_has_the_particles_value(alias, make):
    drain = Holder(k := make())
    other = ALIASES[alias](drain)
    expected = Normal(K * STORE, 0.1).log_prob(number(4.0))[:, 0]
    for observation in (
        pf.GaussianObservation(0.01, other),
        pf.DistributionObservation(lambda x: Normal(other(x), 0.1)),
    ):
        extended = pf.with_parameters(model_of(drain, observation), {"k": PRIOR})
        torch.testing.assert_close(moved(extended), K * STORE)
        found = extended.observation.log_prob(STATES, number([4.0]), STEP)
        torch.testing.assert_close(found, expected)
    both = model_of(Holder(k, lambda self, x: self.k * other(x)))
    torch.testing.assert_close(moved(pf.with_parameters(both, {"k": PRIOR})), K * K * STORE)
    assert drain.k is k and k == 0.5


@pytest.mark.parametrize("alias", ["closed-over module", "closed-over tensor"])
def test_aliases_survive_a_copy_and_a_change_of_dtype(alias):
    drain = Holder(number(0.5))
    model = model_of(drain, pf.GaussianObservation(0.01, ALIASES[alias](drain)))
    extended = pf.with_parameters(model, {"k": PRIOR})
    for each in copy.deepcopy(extended).float(), extended.float():
        found = each.observation.operator(STATES.float(), STEP)
        torch.testing.assert_close(found, (K * STORE).float())


def test_a_module_held_twice_is_one_tensor_and_is_put_back():
    drain = Holder(k := parameter())
    model = model_of(nn.Sequential(drain, drain))
    torch.testing.assert_close(moved(pf.with_parameters(model, {"1.k": PRIOR})), K * K * STORE)
    assert drain.k is k
    with pytest.raises(ValueError, match="twice"):
        pf.with_parameters(model, {"0.k": PRIOR, "1.k": PRIOR})


def test_a_key_prefers_the_dynamics_and_must_name_one_tensor():
    gauge = Holder(parameter(), lambda self, x: Normal(self.k * x, 0.1))
    extended = pf.with_parameters(
        model_of(Holder(parameter()), pf.DistributionObservation(gauge)), {"k": PRIOR}
    )
    torch.testing.assert_close(moved(extended), K * STORE)
    found = extended.observation.log_prob(STATES, number([4.0]), STEP)
    torch.testing.assert_close(found, Normal(0.5 * STORE, 0.1).log_prob(number(4.0))[:, 0])
    two = model_of(Holder(parameter()), pf.GaussianObservation(0.01, Holder(parameter())))
    with pytest.raises(ValueError, match="exactly one"):
        pf.with_parameters(two, {"k": PRIOR})


@pytest.mark.parametrize(
    "derive",
    [torch.exp, torch.detach, lambda k: k[None], lambda k: k.detach().numpy()],
    ids=["computed", "detached", "view", "array"],
)
@pytest.mark.parametrize("part", ["dynamics", "observation operator", "observation model"])
def test_a_value_made_beforehand_is_refused(derive, part):
    made = derive(k := parameter())

    def use(x):
        return x * torch.as_tensor(made)

    if part == "dynamics":
        model = model_of(Holder(k, lambda self, x: self.k + use(x)))
    elif part == "observation operator":
        model = model_of(Holder(k), pf.GaussianObservation(0.01, use))
    else:
        model = model_of(Holder(k), pf.DistributionObservation(lambda x: Normal(use(x), 0.1)))
    with pytest.raises(ValueError, match=f"the {part} uses a value that was computed from"):
        pf.with_parameters(model, {"k": PRIOR})
    assert k == 0.5


def test_a_variance_computed_beforehand_is_refused():
    k = parameter()
    with pytest.raises(ValueError, match="beforehand"):
        pf.with_parameters(model_of(Holder(k), pf.GaussianObservation(k**2)), {"k": PRIOR})


@pytest.mark.parametrize(
    "prior",
    [lambda k: pf.Gaussian(k, 1.0), lambda k: pf.Gaussian(0.0, k**2), lambda k: Normal(k, 1)],
)
def test_a_tensor_that_feeds_the_prior_is_refused(prior):
    k = parameter()
    with pytest.raises(ValueError, match="the prior of the state depends on"):
        pf.with_parameters(model_of(Holder(k), prior=prior(k)), {"k": PRIOR})
    centred = {"k": pf.Gaussian(k, 0.01)}
    torch.testing.assert_close(moved(pf.with_parameters(model_of(Holder(k)), centred)), K * STORE)


def test_a_tensor_that_is_never_read_is_warned_of():
    with pytest.warns(pf.AssimilationWarning, match=r"never reads dynamics\.fn\.function\.k"):
        pf.with_parameters(model_of(Holder(parameter(), lambda self, x: x / 2)), {"k": PRIOR})


def test_a_use_at_one_step_only_is_replaced_or_refused():
    class Late(Lake):
        def forward(self, store, noise, step):
            return self.k * store if step == 3 else store

    lake = Late(0.5)
    k = lake.k

    def law(x, t):
        return Normal(k * x if t == 3 else x, 0.1)

    gauge = pf.DistributionObservation(law, with_time=True)
    model = pf.StateSpaceModel(pf.Gaussian(1.0, 1.0), lake, gauge)
    extended = pf.with_parameters(model, {"k": PRIOR})
    torch.testing.assert_close(extended.dynamics(STATES, STORE, STEP)[:, :1], K * STORE)
    with pytest.raises(ValueError, match=r"reads dynamics\.k now"):
        extended.observation.log_prob(STATES, number([4.0]), STEP)


@pytest.mark.parametrize(
    "rule",
    [
        lambda self, x: np.exp(-self.k.detach().numpy()) * x.detach().numpy(),
        lambda self, x: np.exp(-self.k.item()) * x.detach().numpy(),
        lambda self, x: (np.exp(-self.k.item()) * x.detach().numpy()[:, 0])[:, None],
        lambda self, x: (-self.k.detach()).exp() * x,
        lambda self, x: torch.as_tensor(np.exp(-self.k.detach().numpy())) * x,
    ],
    ids=["numpy", "item", "components", "detached", "partly numpy"],
)
def test_a_step_outside_autograd_runs_and_refuses_derivatives(rule):
    extended = pf.with_parameters(model_of(Holder(parameter(), rule)), {"k": PRIOR})
    states = STATES.expand(2, 3, 2)
    torch.testing.assert_close(moved(extended, states), ((-K).exp() * STORE).expand(2, 3, 1))
    with pytest.raises(ValueError, match="autograd cannot differentiate"):
        pf.assimilate(extended, pf.Observations([10.0]), pf.KalmanFilter())


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, k: x * k,
        lambda x, k: np.stack([k[0] * x[:, 0], k[1] * x[:, 1]], -1),
        lambda x, k: np.hstack([k[0] * x[:, :1], k[1] * x[:, 1:]]),
    ],
    ids=["whole", "by component", "by column"],
)
def test_a_numpy_step_takes_a_vector(rule):
    step = Holder(number([0.5, 0.6]), lambda self, x: rule(x.numpy(), self.k.numpy()))
    extended = pf.with_parameters(model_of(step, dim=2), {"k": PRIOR})
    states = number([[1, 2, 0.1, 0.2], [3, 4, 0.3, 0.4]])  # as many particles as components
    torch.testing.assert_close(moved(extended, states)[:, :2], states[:, :2] * states[:, 2:])


@pytest.mark.parametrize(
    "rule",
    [
        lambda self, x: math.exp(self.k) * x,
        lambda self, x: x if self.k > 0.35 else -x,
        lambda self, x: self.k.numpy().mean() * x.numpy(),
        lambda self, x: np.random.normal(100 * self.k.numpy().mean(), size=x.shape),
        lambda self, x: np.random.normal(100 * self.k.numpy().flat[0], size=x.shape),
        lambda self, x: self.k * x + np.random.normal(),
        lambda self, x: self.k * x + random.gauss(),
    ],
    ids=["math", "if", "mean", "random mean", "random first", "one draw", "python draw"],
)
def test_a_step_that_cannot_take_a_column_is_refused(rule):
    warnings.filterwarnings("ignore", "the step adds one random draw")
    with pytest.raises(ValueError, match="cannot give each particle its own .* one row for each"):
        pf.with_parameters(model_of(Holder(number(0.5), rule)), {"k": PRIOR})


def test_numpy_draws_at_one_step_only_are_refused_there():
    class Storm(Lake):
        def forward(self, store, noise, step):
            rain = torch.as_tensor(np.random.normal(size=store.shape)) if step == 3 else 0
            return self.k * store + rain

    model = pf.StateSpaceModel(pf.Gaussian(1.0, 1.0), Storm(0.5), pf.GaussianObservation(1.0))
    extended = pf.with_parameters(model, {"k": PRIOR})
    with pytest.raises(ValueError, match="would get the same draws"):
        extended.dynamics(STATES, STORE, STEP)


def private_generator():
    generator = np.random.default_rng(0)
    return lambda self, x: generator.binomial(x.numpy().astype(int), self.k.item())


def spread(self, x):
    return (x * self.k * (1 - self.k)).sqrt()


RANDOM_STEPS = {
    "binomial": lambda self, x: torch.binomial(x, self.k.expand_as(x)),
    "randn_like": lambda self, x: self.k * x + spread(self, x) * torch.randn_like(x),
    "rsample": lambda self, x: Normal(self.k * x, spread(self, x), False).rsample(),
    "np.binomial": lambda self, x: np.random.binomial(x.numpy().astype(int), self.k.numpy()),
    "np.normal": lambda self, x: (
        self.k * x + spread(self, x) * torch.as_tensor(np.random.normal(size=x.shape))
    ),
    "private generator": private_generator(),
}


@pytest.mark.parametrize("name", RANDOM_STEPS)
def test_a_random_step_draws_for_each_particle(name):
    warnings.filterwarnings("ignore", "the step does not repeat")

    class Survival(pf.Dynamics):
        def __init__(self):
            super().__init__(1, 0)
            self.survivors = Holder(number(0.5), RANDOM_STEPS[name])

        def forward(self, state, noise, step):
            return self.survivors(state)

    model = pf.StateSpaceModel(pf.Gaussian(40.0, 0.0), Survival(), pf.GaussianObservation(1.0))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        before = np.random.get_state(), torch.get_rng_state()
        extended = pf.with_parameters(model, {"k": PRIOR})
        np.testing.assert_equal(np.random.get_state(), before[0])
        assert torch.get_rng_state().equal(before[1])
        np.random.seed(0)
        draws = moved(extended, torch.cat([torch.full_like(K, 40), K], -1).expand(4000, 3, 2))
        np.random.set_state(before[0])
    variance = 40 * K * (1 - K)
    assert ((draws.mean(0) - 40 * K).abs() < 5 * (variance / 4000).sqrt()).all()
    assert ((draws.var(0) / variance - 1).abs() < 5 * (2 / 4000) ** 0.5).all()


def test_a_prior_with_values_that_the_step_rejects_is_blamed():
    model = model_of(Holder(number(0.5), lambda self, x: x + math.sqrt(self.k)))
    with pytest.raises(ValueError, match="Give a prior with valid values"):
        pf.with_parameters(model, {"k": pf.Gaussian(-1.0, 0.01)})


def test_one_graph_replaces_a_closed_over_tensor():
    k = parameter()
    extended = pf.with_parameters(model_of(Holder(k, lambda self, x: self.k * k * x)), {"k": PRIOR})

    def both(states):
        seen = extended.observation.log_prob(states, states[:1, :1], STEP)
        return extended.dynamics.advance(states, states[:, :0], STEP), seen

    with torch.no_grad():
        found, _ = torch.compile(both, fullgraph=True, backend="eager")(STATES)
    torch.testing.assert_close(found[:, :1], K * K * STORE)
