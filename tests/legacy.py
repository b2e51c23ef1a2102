"""Lorenz-96 in C, as a shared library and as an executable, with its twin in torch.

The executable is called as `lorenz96 INPUT OUTPUT [EXTRAS]`, on files of raw float64, and takes one
RK4 step of `DT`. The first of the extras, if there is one, is the forcing.
"""

import subprocess
from pathlib import Path
from typing import NamedTuple

import torch

import torchpf as pf
from torchpf.models.lorenz96 import lorenz96_drift

DT = 0.05
# A member whose first component is one of these makes the model fail in that way.
SEGFAULT, EXIT, HANG, STATUS, STOP = 1001.0, 1002.0, 1003.0, 1004.0, 1005.0

SOURCE = r"""
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void slope(const double *x, int n, double forcing, double *out) {
    for (int i = 0; i < n; i++)
        out[i] = (x[(i + 1) % n] - x[(i + n - 2) % n]) * x[(i + n - 1) % n] - x[i] + forcing;
}

void advance(double *state, const int *dim, const double *extras, const int *count,
             const int *step, const int *seed, int *status) {
    if (state[0] == SEGFAULT) raise(SIGSEGV);
    if (state[0] == EXIT) { fputs("negative depth\n", stderr); exit(3); }
    if (state[0] == HANG) sleep(600);
    if (state[0] == STATUS) { *status = 7; return; }
    if (state[0] == STOP) { puts("STOP no convergence"); exit(0); }
    const int n = *dim;
    const double forcing = *count ? extras[0] : 8, ahead[] = {0.5, 0.5, 1, 0};
    const double weights[] = {1, 2, 2, 1};
    double *point = calloc(3 * n, sizeof(double)), *rate = point + n, *total = rate + n;
    for (int stage = 0; stage < 4; stage++) {
        slope(stage ? point : state, n, forcing, rate);
        for (int i = 0; i < n; i++) {
            total[i] += weights[stage] * rate[i];
            point[i] = state[i] + ahead[stage] * DT * rate[i];
        }
    }
    for (int i = 0; i < n; i++) state[i] += DT / 6 * total[i];
    free(point);
}

/* Shows each argument in a state of at least five components. */
void echo(double *state, const int *dim, const double *extras, const int *count,
          const int *step, const int *seed, int *status) {
    state[0] = *dim, state[1] = *count, state[2] = *step, state[3] = *seed;
    for (int i = 0; i < *count && i + 4 < *dim; i++) state[i + 4] = extras[i];
}

static double *load(const char *path, int *count) {
    FILE *file = fopen(path, "rb");
    if (!file) { perror(path); exit(2); }
    fseek(file, 0, SEEK_END);
    long bytes = ftell(file);
    rewind(file);
    double *values = malloc(bytes + 1);
    *count = fread(values, sizeof(double), bytes / sizeof(double), file);
    fclose(file);
    return values;
}

int main(int argc, char **argv) {
    int dim, count = 0, zero = 0, status = 0;
    if (argc < 3) { fputs("usage: lorenz96 INPUT OUTPUT [EXTRAS]\n", stderr); return 2; }
    double *state = load(argv[1], &dim), *extras = argc > 3 ? load(argv[3], &count) : NULL;
    advance(state, &dim, extras, &count, &zero, &zero, &status);
    if (status) return status;
    FILE *file = fopen(argv[2], "wb");
    if (!file) { perror(argv[2]); return 2; }
    fwrite(state, sizeof(double), dim, file);
    return fclose(file);
}
"""


class Built(NamedTuple):
    library: Path
    executable: Path

    def dynamics(self, kind, dim, *arguments, **options):
        """An `External` of the "library" or of the "executable"."""
        if kind == "library":
            return pf.External.from_library(self.library, "advance", dim, *arguments, **options)
        command = [self.executable, "state.in", "state.out", "extras.in"]
        return pf.External.from_executable(command, dim, *arguments, **options)


def build(folder):
    """Compile both forms into `folder`."""
    source, built = folder / "lorenz96.c", Built(folder / "liblorenz96.so", folder / "lorenz96")
    source.write_text(SOURCE)
    names = "DT", "SEGFAULT", "EXIT", "HANG", "STATUS", "STOP"
    compiler = ["cc", "-O1", *(f"-D{name}={globals()[name]}" for name in names), source]
    subprocess.run([*compiler, "-shared", "-fPIC", "-o", built.library], check=True)
    subprocess.run([*compiler, "-o", built.executable], check=True)
    return built


def ring(dim):
    return pf.Locations(range(dim), period=dim)


def model(dim, dynamics=None):
    """With every variable observed. By default its dynamics is the twin in torch."""
    dynamics = dynamics or pf.SDE(lorenz96_drift, dim, DT, locations=ring(dim))
    prior = pf.Gaussian(3 + 4 * torch.arange(dim, dtype=torch.float64).cos(), 1.0)
    return pf.StateSpaceModel(prior, dynamics, pf.GaussianObservation(1.0))
