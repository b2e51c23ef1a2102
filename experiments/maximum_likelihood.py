"""Gradients through filters, and parameters fitted with them: the Nile, and Lorenz-96's forcing."""

import common
import reporting
import torch
from torch import nn

import torchpf as pf


def parameter(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


def nile(level, error):
    dynamics = pf.Stepper(nn.Identity(), dim=1, noise_cov=level)
    return pf.StateSpaceModel(pf.Gaussian([1000.0], 1e6), dynamics, pf.GaussianObservation(error))


def gradients(observations, particles, repeats):
    """By the logarithms of the two variances, away from the maximum."""
    point = torch.tensor([5000.0, 20000.0], dtype=torch.float64).log()

    def log_likelihood(logs, method, seed=0):
        model = nile(*logs.exp())
        result = pf.assimilate(model, observations, method, seed=seed, differentiable=True)
        return result.log_likelihood

    def slope(method, seed=0):
        logs = point.clone().requires_grad_()
        return torch.autograd.grad(log_likelihood(logs, method, seed), logs)[0]

    kalman, shifts = pf.KalmanFilter(), 1e-4 * torch.eye(2, dtype=point.dtype)
    exact, sir = slope(kalman), pf.SIR(particles, resample_below=1.0)
    draws = torch.stack([slope(sir, seed) for seed in range(repeats)])
    rows = []
    for index, name in enumerate(("level", "error")):
        up, down = (log_likelihood(point + sign * shifts[index], kalman) for sign in (1, -1))
        row = {"variance": name, "finite differences": f"{(up - down) / 2e-4:.7f}"}
        row["KalmanFilter"] = f"{exact[index]:.7f}"
        row |= common.with_error("SIR", draws[:, index])
        rows.append(row)
    return rows


def nile_fit(observations, start, epochs):
    level, error = map(parameter, start)
    history = pf.learn.fit(nile(level, error), observations, pf.KalmanFilter(), epochs=epochs)
    row = {
        "start: level, error": "{:.0f}, {:.0f}".format(*start),
        "level": level.item(),
        "error": error.item(),
    }
    return row | {"epochs": len(history), "log-likelihood": f"{history[-1]:.4f}"}


class Lorenz96(nn.Module):
    def __init__(self, forcing):
        super().__init__()
        self.forcing = parameter(forcing)

    def forward(self, x):
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing


def forcing_fit(start, seed, length, epochs):
    def build(drift):
        dynamics = pf.SDE(drift, 40, dt=0.05, noise_cov=0.1)
        observation = pf.GaussianObservation(1.0, indices=range(0, 40, 2))
        return pf.StateSpaceModel(pf.Gaussian(2.0, 4.0), dynamics, observation)

    twin = pf.simulate(build(Lorenz96(8.0)), range(1, length + 1), seed=seed)
    drift, method = Lorenz96(start), pf.EnKF(100, inflation=1.02)
    pf.learn.fit(
        build(drift), twin.observations, method, epochs=epochs, truncate=10, learning_rate=0.05
    )
    return {"twin": seed, "start": f"{start:g}", "fitted": f"{drift.forcing.item():.3f}"}


def main():
    args = common.arguments(__doc__)
    observations = pf.problems.nile_observations()
    variances, forcings = [(100.0, 1e6), (1e6, 100.0)], (4.0, 12.0, 4.0, 12.0)
    if args.quick:
        observations, variances, forcings = observations[:5], variances[:1], forcings[:1]
    particles, repeats, epochs, lorenz = (
        (100, 2, 2, (20, 1)) if args.quick else (5000, 30, 100, (400, 3))
    )
    reporting.table(args, "gradients", gradients(observations, particles, repeats))
    reporting.table(args, "nile", (nile_fit(observations, start, epochs) for start in variances))
    fits = (forcing_fit(start, seed, *lorenz) for seed, start in enumerate(forcings))
    reporting.table(args, "forcing", fits)


if __name__ == "__main__":
    main()
