"""pypomp on its own Dhaka model: IF2 from every start, then Adam from the best two.

The walk, the cooling, the learning rates and the gradients' 5000 particles are those of the search
that holds the record, in the pypomp/dmop repository. The counts are chosen to fill the given time.
"""

import time

from worker import answer, read_job

job = read_job()  # before JAX counts the cores

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pypomp  # noqa: E402

SHARES = ["S_0", "I_0", "R1_0", "R2_0", "R3_0"]
NAMES = {
    "recovery": ["gamma"],
    "waning": ["epsilon"],
    "mortality": ["m"],
    "trend": ["beta_trend"],
    "volatility": ["sigma"],
    "error": ["tau"],
    "contact": [f"bs{n}" for n in range(1, 7)],
    "reservoir": [f"omegas{n}" for n in range(1, 7)],
    "shares": SHARES,
}
FREE = [name for names in NAMES.values() for name in names]
SLOW = ["gamma", "beta_trend", "sigma", "tau", *SHARES]
WALKERS, CLIMBERS = 2000, 5000  # particles in each of the two stages

model = pypomp.models.dhaka(dt=None, nstep=20)
model.fresh_key = jax.random.key(job["seed"])
(published,) = model.theta.params(as_list=True)
rows = np.column_stack([job["starts"][key] for key in NAMES])
starts = [published | dict(zip(FREE, row.tolist(), strict=True)) for row in rows]
steps = dict.fromkeys(published, 0.0) | dict.fromkeys(FREE, 0.02) | dict.fromkeys(SHARES, 0.16)
walk = pypomp.RWSigma(steps, init_names=[*SHARES, "Y_0"]).geometric_cooling(0.5)


def iterate(count, points):
    model.mif(J=WALKERS, M=count, rw_sd=walk, theta=pypomp.PompParameters(points))


def climb(count, points):
    ramp = np.minimum(1, np.arange(1, count + 1) / 10)
    rates = {name: ramp * (name in FREE) * (0.05 if name in SLOW else 0.1) for name in published}
    rates = pypomp.LearningRate(rates).cosine_decay(0.05, count)
    model.train(J=CLIMBERS, M=count, eta=rates, theta=pypomp.PompParameters(points))


def filling(stage, points, until):
    """Time two iterations, once they are compiled, and run as many as end at that CPU time."""
    stage(2, points)
    before = time.process_time()
    stage(2, points)
    now = time.process_time()
    count = max(2, int(2 * (until - now) / (now - before)))
    stage(count, points)
    return count


def leaders(count):
    model.pfilter(J=CLIMBERS, reps=4)
    model.prune(count, refill=False)
    return model.theta.params(as_list=True)


passes = filling(iterate, starts, 0.3 * job["seconds"])
gradient_steps = filling(climb, leaders(2), job["seconds"])
(best,) = leaders(1)
seconds = time.process_time()
model.pfilter(J=CLIMBERS, reps=20)
answer(
    parameters={
        key: np.squeeze([best[name] for name in names]).tolist() for key, names in NAMES.items()
    },
    own=float(model.results()["logLik"].iloc[0]),
    passes=passes,
    gradient_steps=gradient_steps,
    seconds=seconds,
)
