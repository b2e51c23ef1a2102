"""What every contestant's process does: run a job once to warm up, then whenever it is asked.

It needs only NumPy, since each peer lives in an environment of its own.
"""

import json
import os
import sys
import time

import numpy as np

LORENZ_START = np.array([4.3735, 6.9590, 15.4321])
LEVEL, PERSISTENCE, SHOCK = -1.0, 0.97, 0.18


def cpu_seconds():
    times = os.times()  # a compiler runs as a child process
    return time.process_time() + times.children_user + times.children_system


def read_job():
    """The settings from the command line. The process is held to as many cores as they allow."""
    job = json.loads(sys.argv[1])
    if hasattr(os, "sched_setaffinity"):  # JAX has no other limit on its threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-job["threads"] :])
    return job


def answer(**figures):
    """The last line of a job that runs only once."""
    print(json.dumps(figures), flush=True)


def serve(prepare, warm_up=lambda values: values[:1]):
    """`prepare(job)` returns a function from values `(twins, T, k)` to means `(twins, T, d)`."""
    job = read_job()
    values, run = np.load(job["values"]), prepare(job)
    # A run ends by copying its means to the host, so the clock waits for a device.
    one_core = job["threads"] == 1 and job.get("device", "cpu") == "cpu"
    clock = cpu_seconds if one_core else time.perf_counter
    given = warm_up(values)
    while True:
        start = clock()
        means = run(given)
        seconds, given = clock() - start, values
        np.save(job["means"], np.asarray(means, dtype=float))
        print("seconds", seconds, flush=True)
        if not sys.stdin.readline():
            return
