"""Steps that draw their own random numbers."""

import itertools
import random
import threading
import time
import warnings

import numpy as np
import pytest
import torch
from oracles import LinearCase, assert_matches, assert_within
from scipy import stats
from torch import distributions, nn

import torchpf as pf
from torchpf.numerics.random import RandomStream
from torchpf.run import batches
from torchpf.statespace import propagation
from torchpf.statespace.randomness import DrawWatch

pytestmark = pytest.mark.filterwarnings("error")
CPU = torch.device("cpu")
RECORD = pf.Observations([0.5, 1.2, 0.8], steps=[2, 5, 9])
NORMALS = {
    "torch": torch.randn_like,
    "distribution": lambda x: distributions.Normal(0 * x, 1.0).sample(),
    "numpy": lambda x: torch.as_tensor(np.random.normal(size=x.shape)),
    "python": lambda x: torch.tensor([random.gauss(0, 1) for _ in range(x.numel())]).view(x.shape),
}
each_source = pytest.mark.parametrize("normals", NORMALS.values(), ids=NORMALS)


def model_of(dynamics, observation=None):
    return pf.StateSpaceModel(
        pf.Gaussian(0.0, 1.0), dynamics, observation or pf.GaussianObservation(1.0)
    )


def walk(normals=torch.randn_like, **settings):
    return model_of(pf.Stepper(lambda x: 0.9 * x + 0.5 * normals(x), 1, **settings))


def generator_states():
    _, key, *rest = np.random.get_state()
    return torch.get_rng_state().tolist(), key.tolist(), rest, random.getstate()


class Jumping(pf.Dynamics):
    def forward(self, state, noise, step):
        return state + (torch.rand_like(state) < 1e-9)


class Wrapping(pf.Dynamics):
    def __init__(self, inner):
        super().__init__(1, 0)
        self.inner = inner

    def forward(self, state, noise, step):
        return self.inner(state, noise, step)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pf.Stepper(lambda x: np.random.poisson(np.exp(x.numpy())), 1),
        lambda: pf.SDE(torch.randn_like, 1, 0.1),
        lambda: pf.SDE(torch.sin, 1, 0.1, diffusion=torch.rand_like),
        lambda: Jumping(1, 0),
        lambda: Wrapping(pf.Stepper(torch.sin, 1, random=True)),
    ],
)
def test_draws_are_found_when_a_model_is_built_or_changed(build):
    before, model = generator_states(), model_of(pf.Stepper(torch.sin, 1))
    assert not model.dynamics.random
    model.dynamics = build()
    assert model.dynamics.random and model_of(build()).dynamics.random
    assert generator_states() == before


def test_dropout_is_not_random_and_the_keyword_is_checked():
    assert not model_of(pf.Stepper(nn.Dropout(), 1)).dynamics.random
    with pytest.raises(TypeError, match="random must be True, False or None"):
        pf.Stepper(torch.sin, 1, random="yes")
    with pytest.warns(pf.AssimilationWarning, match="random=False.*Pass random=True"):
        assert walk(random=False).dynamics.random is False


@pytest.mark.parametrize("step, count", [(torch.sin, 2), (lambda x: x + torch.randn_like(x), 5)])
def test_building_calls_the_step_a_few_times(step, count):
    calls = []
    model_of(pf.Stepper(lambda x: calls.append(1) or step(x), 1))
    assert len(calls) == count


@pytest.mark.parametrize("dim", [1, 100])
@pytest.mark.parametrize(
    "step",
    [
        lambda x: x + np.random.normal(),
        lambda x: x + torch.randn(x.shape[-1]),
        lambda x: x + 0.1 * torch.randn_like(x) + torch.randn(()),
        lambda x: x + np.random.default_rng().normal(),
    ],
    ids=["scalar", "one state's", "in part", "private"],
)
def test_one_draw_for_all_particles_is_pointed_out(step, dim):
    with pytest.warns(pf.AssimilationWarning) as said:
        model_of(pf.Stepper(step, dim, 0.5))
    assert any("one random draw to all particles" in str(each.message) for each in said)


def epidemic(counts):
    susceptible, infected = counts.unbind(-1)
    new = torch.binomial(susceptible.floor(), 1 - torch.exp(-0.004 * infected))
    recovered = torch.binomial(infected.floor(), torch.full_like(infected, 0.3))
    return torch.stack([susceptible - new, infected + new - recovered], -1)


def test_mixing_is_found_in_a_random_step_and_not_imagined_in_samplers():
    with pytest.warns(pf.AssimilationWarning, match="mixes particles"):
        model_of(pf.Stepper(lambda x: x.roll(1) + torch.randn_like(x), 3))
    for size in range(5, 200, 5):
        prior = pf.Gaussian([float(size), 20.0], 0.0)
        model = pf.StateSpaceModel(prior, pf.Stepper(epidemic, 2), pf.GaussianObservation(1.0))
        assert model.dynamics.random


@each_source
def test_a_seed_repeats_and_the_generators_are_left_alone(normals):
    np.random.normal(), random.gauss(0, 1)  # each now holds the second of a pair
    before, model = generator_states(), walk(normals)
    result = pf.assimilate(model, RECORD, pf.SIR(50), seed=0)

    def outcomes(seed):
        return (
            pf.assimilate(model, RECORD, pf.SIR(50), seed=seed, keep=("path",)).path_mean,
            pf.simulate(model, [3, 4], seed=seed).truth.diff(dim=0),
            pf.forecast(model, result, [11], seed=seed).particles,
        )

    first = outcomes(1)
    assert generator_states() == before
    torch.rand(1), np.random.rand(), random.random()
    for one, same, other in zip(first, outcomes(1), outcomes(2), strict=True):
        assert one.equal(same) and not one.equal(other)


def test_the_generators_are_put_back_after_an_exception():
    def failing(x, t):
        x = x + sum(normals(x) for normals in NORMALS.values())
        return x if t < 3 else 1 / 0

    model, before = model_of(pf.Stepper(failing, 1, with_time=True)), generator_states()
    with pytest.raises(ZeroDivisionError):
        pf.assimilate(model, RECORD, pf.SIR(50), seed=0)
    assert generator_states() == before


def test_a_run_goes_on_alike_online_from_its_state_and_from_a_checkpoint(tmp_path):
    model, method = walk(NORMALS["numpy"]), pf.SIR(50)
    whole, online = pf.assimilate(model, RECORD, method, seed=3), pf.Assimilation(model, method, 3)
    for values, step in zip(RECORD.values, RECORD.steps, strict=True):
        online.update(values, step)
        state, online = online.state_dict(), pf.Assimilation(model, method)
        online.load_state_dict(state)
    assert online.result().mean.equal(whole.mean)
    for _ in range(2):
        saved = pf.assimilate(model, RECORD, method, seed=3, checkpoint=tmp_path / "run.pt")
        assert saved.mean.equal(whole.mean)


@each_source
def test_no_draw_is_shared_by_steps_chunks_parts_or_the_truth(normals, monkeypatch):
    monkeypatch.setitem(propagation.CHUNK, "cpu", 16)
    monkeypatch.setattr(batches, "SHARE_OF_MEMORY", 0)  # one experiment in each part
    model = model_of(pf.Stepper(lambda x: normals(x).double(), 1))
    nothing = pf.Observations(np.full((2, 3, 1), np.nan))
    result = pf.assimilate(model, nothing, pf.SIR(50), seed=0, keep=("particles",))
    truth = pf.simulate(model, [1, 2, 3], seed=0).truth
    ahead = pf.forecast(model, result, [4], seed=0).particles
    draws = torch.cat([each.flatten() for each in (result.particle_history, truth, ahead)])
    assert len(draws.unique()) == len(draws) == 403
    assert stats.kstest(draws.numpy(), "norm").pvalue > 1e-4


def test_the_libraries_do_not_share_their_draws():
    with RandomStream(0, torch.float64, CPU).as_global_generator(0):
        words = torch.empty(8, dtype=torch.int32).random_().numpy() % 2**16
        assert not set(words) & set(np.random.randint(2**32, size=16) % 2**16)


def test_a_look_ahead_repeats_but_does_not_foresee_the_step():
    stream, state = RandomStream(0, torch.float64, CPU), torch.zeros(20, 1).double()
    advance = propagation.Propagator(walk().dynamics, stream).advance
    assert advance(state, 0, 1, noisy=False).equal(advance(state, 0, 1, noisy=False))
    assert (advance(state, 0, 1, noisy=False) != advance(state, 0, 1)).all()


def shuffled(x):
    """Its count of draws depends on the state, and it returns another memory layout."""
    moved = 0.8 * x + 0.5 * torch.randn_like(x) + 0.2 * torch.poisson(x.abs())
    return moved.mT.contiguous().mT


@pytest.mark.parametrize("chunk", [2**16, 100, 34])
@pytest.mark.parametrize(
    "method",
    [pf.SIR(30), pf.GuidedSIR(30), pf.BootstrapSmoother(30)],
    ids=lambda m: type(m).__name__,
)
def test_a_replayed_path_ends_at_the_mean(method, chunk, monkeypatch):
    warnings.filterwarnings("ignore", ".*collapsed")
    monkeypatch.setitem(propagation.CHUNK, "cpu", chunk)
    model = model_of(pf.Stepper(shuffled, 2, 0.1), pf.GaussianObservation(4.0))
    twin, plain = (pf.simulate(model, [3, 7], 4, 0, keep) for keep in (("path",), ()))
    assert twin.path[:, [3, 7]].equal(plain.truth)
    result = pf.assimilate(model, twin.observations, method, seed=0, keep=("path",))
    torch.testing.assert_close(result.path_mean[:, [3, 7]], result.mean)


@pytest.mark.parametrize(
    "method",
    [pf.EnKF(30), pf.ETKF(30), pf.OptimalProposal(30), pf.NudgingFilter(30)],
    ids=lambda method: type(method).__name__,
)
def test_a_replay_meets_the_same_states(method):
    calls = []
    model = model_of(
        pf.Stepper(lambda x, t: calls.append((t, x)) or shuffled(x.clone()), 2, 0.1, with_time=True)
    )
    calls.clear()
    pf.assimilate(model, pf.Observations([[0.5, 1.0]], steps=[8]), method, seed=0, keep=("path",))
    pairs = [(x, y) for (s, x), (t, y) in itertools.combinations(calls, 2) if s == t]
    assert len(pairs) >= 7 and all(x.equal(y) for x, y in pairs)


@pytest.mark.parametrize(
    ("method", "own_share"),
    [
        (pf.SIR(1000), 1.0),
        (pf.GuidedSIR(1000), 1.0),
        (pf.BootstrapSmoother(4000, window=2), 1.0),
        (pf.EnKF(300), 1.0),
        (pf.ETKF(100), 1.0),
        (pf.LETKF(100, half_width=1e4), 1.0),
        (pf.OptimalProposal(1000), 0.5),
        (pf.OptimalProposal(1000, adapted=True), 0.5),
        (pf.NudgingFilter(1000), 0.5),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_linear_step_with_its_own_normals_gives_the_kalman_answer(method, own_share):
    case = LinearCase()
    model, transition = case.model(), torch.tensor(case.transition)
    factor = torch.tensor(np.linalg.cholesky(own_share * case.noise_cov))
    model.dynamics = pf.Stepper(
        lambda x: x @ transition.mT + torch.randn_like(x) @ factor.mT,
        3,
        (1 - own_share) * case.noise_cov,
        locations=range(3),
    )
    assert_matches(case, method, replicas=32, model=model)


@pytest.mark.parametrize(
    "binomial",
    [
        torch.binomial,
        lambda n, p: torch.as_tensor(np.random.binomial(n.numpy().astype(int), p.numpy())),
    ],
    ids=["torch", "numpy"],
)
def test_a_binomial_chain_against_enumeration(binomial):
    size, reports, states = 8, [1, 3, 2, 4], np.arange(9)

    def step(infected):
        staying = binomial(infected, torch.full_like(infected, 0.6))
        return staying + binomial(size - infected, 0.05 + 0.08 * infected)

    kernel = np.array(
        [
            np.convolve(
                stats.binom(n, 0.6).pmf(states), stats.binom(size - n, 0.05 + 0.08 * n).pmf(states)
            )[:9]
            for n in states
        ]
    )
    mass, means, log_likelihood = np.eye(9)[2], [], 0.0
    for report in reports:
        mass = mass @ kernel * stats.binom(states, 0.7).pmf(report)
        log_likelihood, mass = log_likelihood + np.log(mass.sum()), mass / mass.sum()
        means.append([mass @ states])
    reported = pf.DistributionObservation(lambda x: distributions.Binomial(x, 0.7))
    model = pf.StateSpaceModel(pf.Gaussian(2.0, 0.0), pf.Stepper(step, 1), reported)
    record = pf.Observations(np.tile(np.array(reports)[:, None], (24, 1, 1)))
    result = pf.assimilate(model, record, pf.SIR(2000), seed=0)
    assert_within("mean", result.mean, np.array(means), 1, 0.002)
    assert_within("log-likelihood", result.log_likelihood, log_likelihood, 1, 0.002)


class Scaled(nn.Module):
    def __init__(self, draw):
        super().__init__()
        self.draw, self.scale = draw, nn.Parameter(torch.tensor(0.8).double())

    def forward(self, state):
        return 0.9 * state + self.draw(self.scale.expand_as(state))


def differentiated(draw):
    model = model_of(pf.Stepper(Scaled(draw), 1))
    run = pf.assimilate(model, RECORD, pf.SIR(500, resample_below=0), seed=0, differentiable=True)
    return model, run.log_likelihood


@pytest.mark.parametrize(
    "draw", [lambda s: s * torch.randn_like(s), lambda s: distributions.Normal(0.0, s).rsample()]
)
def test_the_gradient_through_scaled_normals_is_right(draw):
    model, value = differentiated(draw)
    (scale,) = model.parameters()
    (slope,) = torch.autograd.grad(value, scale)
    scale.data += 1e-7
    moved = pf.assimilate(model, RECORD, pf.SIR(500, resample_below=0), seed=0).log_likelihood
    assert slope.item() == pytest.approx((moved - value).item() / 1e-7, rel=1e-4)


@pytest.mark.parametrize(
    "draw",
    [
        torch.poisson,
        lambda s: torch.bernoulli(s) * torch.randn_like(s),
        lambda s: distributions.Normal(0.0, s).sample(),
        lambda s: torch.as_tensor(np.random.normal(0, s.detach().numpy())),
    ],
)
def test_a_gradient_that_would_miss_the_draws_is_refused(draw):
    with pytest.raises(ValueError, match="differentiable=True would miss.*SIR"):
        differentiated(draw)


def private_steps():
    of_numpy, of_torch = np.random.default_rng(0), torch.Generator()
    return [
        lambda x: x + torch.as_tensor(np.random.default_rng().normal(size=x.shape)),
        lambda x: x + torch.as_tensor(of_numpy.random(x.shape) < 1e-9),
        lambda x: x + (torch.rand(x.shape, generator=of_torch) < 1e-9) + torch.randn_like(x),
    ]


@pytest.mark.parametrize("declared", [None, True])
@pytest.mark.parametrize("step", private_steps())
def test_a_private_generator_is_pointed_out_and_not_replayed(step, declared):
    with pytest.warns(pf.AssimilationWarning, match="seed will not repeat") as caught:
        model = model_of(pf.Stepper(step, 1, random=declared))
    assert model.dynamics.random and [each.filename for each in caught] == [__file__]
    twin = pf.simulate(model, [1, 3], seed=0, keep=("path",))
    assert twin.path[[1, 3]].equal(twin.truth)
    with pytest.raises(ValueError, match="differentiable=True would miss"):
        pf.assimilate(model, RECORD, pf.SIR(100), differentiable=True)


def late(normals, **settings):
    def step(x, t):
        return 0.9 * x + (normals(x) if t == 4 else 0)

    return model_of(pf.Stepper(step, 1, 0.1, with_time=True, **settings))


@pytest.mark.parametrize("source", [*NORMALS, "private"])
def test_draws_that_the_probe_cannot_see_are_found_in_the_run(source):
    generator = np.random.RandomState(0)
    model = late(NORMALS.get(source, lambda x: torch.as_tensor(generator.normal(size=x.shape))))
    start = pf.assimilate(model, pf.Observations([0.5]), pf.SIR(100), seed=0)
    with pytest.warns(pf.AssimilationWarning, match="Pass random=True") as caught:
        pf.simulate(model, [6], batch=2)  # NumPy may have one normal in store
        pf.forecast(model, start, [6])
    assert len(caught) == 2


def test_declaring_late_draws_makes_them_repeat():
    model = late(torch.randn_like, random=True)
    assert pf.simulate(model, [6], seed=0).truth.equal(pf.simulate(model, [6], seed=0).truth)


def test_the_draws_of_another_thread_are_not_taken_for_the_models():
    done = threading.Event()

    def draw():
        while not done.wait(0.001):
            np.random.rand()

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        model = model_of(pf.Stepper(lambda x: time.sleep(0.01) or x, 1))
        assert not model.dynamics.random and walk().dynamics.random
        pf.simulate(model, [3])
        with pytest.warns(pf.AssimilationWarning, match="Pass random=True"):
            pf.simulate(late(torch.randn_like), [6])
    finally:
        done.set()
        thread.join()


def test_a_paused_watch_overlooks_only_the_pause():
    with DrawWatch(walk(), CPU) as watch:
        with watch.paused():
            torch.rand(1)
        with watch.paused():
            pass
        torch.rand(1)
        with pytest.warns(pf.AssimilationWarning, match="Pass random=True"), watch.paused():
            pass


@pytest.mark.parametrize(
    "observation",
    [
        pf.GaussianObservation(1.0, lambda x: x + torch.randn_like(x)),
        pf.DistributionObservation(lambda x: distributions.Normal(x, torch.rand_like(x))),
    ],
)
def test_a_random_observation_function_is_refused(observation):
    model = walk()
    with pytest.raises(ValueError, match="observation draws random numbers"):
        model.observation = observation
    assert model.observation is not observation


def test_averaging_refuses_random_drifts():
    drifts = (lambda x, z: z - x), (lambda x, z: torch.randn_like(z) - z)
    model = model_of(
        pf.SlowFast(*drifts, 1, 1, 0.01, 0.1, macro_steps=3, window=2),
        pf.GaussianObservation(1.0, indices=0),
    )
    assert pf.simulate(model, [3], seed=0).truth.equal(pf.simulate(model, [3], seed=0).truth)
    with pytest.raises(ValueError, match="HHPF.*draws its own random numbers.* SIR"):
        pf.assimilate(model, RECORD, pf.HHPF(10))


def test_the_noise_of_a_random_surrogate_is_not_estimated():
    data = torch.linspace(0, 1, 200).double()[:, None]
    surrogate = pf.Stepper(Scaled(lambda s: s * torch.randn_like(s)), 1)
    with pytest.raises(ValueError, match="surrogate draws its own.*covariance=None"):
        pf.learn.train(surrogate, data, epochs=1)


def test_a_random_step_is_not_compiled():
    model = walk()
    with pytest.warns(UserWarning, match="runs eagerly") as caught:
        compiled = pf.simulate(model, [1, 5], seed=0, compile=True)
    assert len(caught) == 1
    torch.testing.assert_close(
        compiled.truth, pf.simulate(model, [1, 5], seed=0).truth, atol=1e-5, rtol=0
    )


class TestInAssimilate:
    @pytest.mark.parametrize(
        "method",
        [
            pf.KalmanFilter(),
            pf.KalmanSmoother(),
            pf.ImplicitFilter(10),
            pf.ImplicitSmoother(10),
            pf.Var3D(),
            pf.StrongVar4D(),
            pf.WeakVar4D(),
        ],
        ids=lambda method: type(method).__name__,
    )
    def test_methods_that_need_derivatives_refuse(self, method):
        with pytest.raises(ValueError, match=f"{type(method).__name__} needs.*SIR"):
            pf.Assimilation(walk(), method)

    @pytest.mark.parametrize("method", [pf.SIR(200), pf.KalmanFilter()], ids=["SIR", "Kalman"])
    def test_late_draws_are_found(self, method):
        warnings.filterwarnings("ignore", ".*far from the Gaussian")
        model = late(torch.randn_like)
        with pytest.warns(pf.AssimilationWarning, match="Pass random=True"):
            pf.assimilate(model, RECORD, method, seed=0)
        with pytest.warns(pf.AssimilationWarning, match="Pass random=True"):
            pf.Assimilation(model, method, 0).update([0.5], 6)

    def test_a_logger_may_draw(self, tmp_path):
        from lightning.pytorch.loggers import CSVLogger

        class Drawing(CSVLogger):
            def log_metrics(self, metrics, step=None):
                drawn.append(random.random())

        drawn, model = [], model_of(pf.Stepper(torch.sin, 1, 0.5))
        pf.assimilate(model, RECORD, pf.SIR(200), seed=0, logger=Drawing(tmp_path))
        assert drawn

    @pytest.mark.parametrize("method", [pf.SIR(50), pf.EnKF(50)], ids=["SIR", "EnKF"])
    def test_the_path_of_a_private_generator_is_refused(self, method):
        with pytest.warns(pf.AssimilationWarning, match="cannot be replayed"):
            model = model_of(pf.Stepper(private_steps()[0], 1))
        pf.Assimilation(model, method)
        with pytest.raises(ValueError, match='keep="path" replays'):
            pf.Assimilation(model, method, keep=("path",))

    def test_asking_to_compile_warns_once(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            compiled = pf.assimilate(walk(), RECORD, pf.SIR(200, 0), seed=0, compile=True)
        assert sum("own random numbers runs eagerly" in str(w.message) for w in caught) == 1
        eager = pf.assimilate(walk(), RECORD, pf.SIR(200, 0), seed=0)
        torch.testing.assert_close(compiled.mean, eager.mean, atol=1e-5, rtol=0)
