"""The hand-written loop of lorenz63_sir.c, built as torchpf builds its own C files."""

import os
import subprocess
from pathlib import Path

import numpy as np
import torch
from worker import LORENZ_START, serve

from torchpf.compilation import native


def prepare(job):
    source, built = Path(__file__).with_name("lorenz63_sir.c"), f"{job['means']}.so"
    flags = native.flags()
    command = [os.environ.get("CXX", "g++"), *flags, f"-I{Path(native.__file__).parent}"]
    subprocess.run([*command, source, "-o", built], check=True)
    library, generator, count = native.Library(built), np.random.default_rng(1), job["particles"]

    def one_twin(values):
        states = LORENZ_START[:, None] + 0.5**0.5 * generator.standard_normal((3, count))
        uniforms, key = generator.random(len(values)), generator.integers(2**31, size=2, dtype="i4")
        means = np.empty_like(values)
        arguments = states, count, values, uniforms, len(values), job["every"], key, means
        library.call(
            "filter", *(x if isinstance(x, int) else torch.from_numpy(x) for x in arguments)
        )
        return means

    return lambda twins: list(map(one_twin, np.ascontiguousarray(twins)))


serve(prepare)
