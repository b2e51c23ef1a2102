"""cuthbert, with the whole filter under `jax.jit`."""

import jax
import jax.numpy as jnp
from cuthbert import filter as run_filter
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive, systematic
from jax import random
from worker import LEVEL, LORENZ_START, PERSISTENCE, SHOCK, serve

jax.config.update("jax_enable_x64", True)


def lorenz63_move(key, state, value):
    def step(state, noise):
        x, y, z = state
        drift = jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
        return state + 0.001 * drift + (0.5 * 0.001) ** 0.5 * noise, None

    return jax.lax.scan(step, state, random.normal(key, (400, 3)))[0]


MODELS = {
    "lorenz63_weak": (
        lambda key: LORENZ_START + 0.5**0.5 * random.normal(key, (3,)),
        lorenz63_move,
        lambda before, state, value: ((state - value) ** 2).sum() / -4,
    ),
    "stochastic_volatility": (
        lambda key: LEVEL + SHOCK / (1 - PERSISTENCE**2) ** 0.5 * random.normal(key),
        lambda key, state, _: LEVEL + PERSISTENCE * (state - LEVEL) + SHOCK * random.normal(key),
        lambda before, state, value: -(state + value[0] ** 2 * jnp.exp(-state)) / 2,
    ),
}


def prepare(job):
    resampling = adaptive.ess_decorator(systematic.resampling, 0.5)
    method = build_filter(*MODELS[job["problem"]], job["particles"], resampling)

    @jax.jit
    def one_twin(key, values):
        first, later = random.split(key)
        states = run_filter(method, values, method.init_prepare(key=first), key=later)
        weights = jax.nn.softmax(states.log_weights[1:])
        return jnp.einsum("tm,tmd->td", weights, states.particles[1:].reshape(*weights.shape, -1))

    def run(twins):
        keys = random.split(random.key(1), len(twins))
        return jax.block_until_ready(list(map(one_twin, keys, twins)))

    return run


serve(prepare)
