"""Gradients through filters, and parameters fitted with them: the Nile, and Lorenz-96's forcing."""

import common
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
        row["SIR"], row["SIR_se"] = common.mean_and_error(draws[:, index])
        rows.append(row)
    return rows


def nile_fit(observations, start, epochs):
    level, error = map(parameter, start)
    history = pf.learn.fit(nile(level, error), observations, pf.KalmanFilter(), epochs=epochs)
    row = {"start": "{:g}, {:g}".format(*start), "level": level.item(), "error": error.item()}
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
    return {"twin": seed, "start": start, "forcing": drift.forcing.item()}


def main():
    args = common.arguments(__doc__)
    observations = pf.problems.nile_observations()
    if args.quick:
        common.print_table(gradients(observations[:5], 100, 2))
        common.print_table([nile_fit(observations[:5], (100.0, 1e6), 2)])
        common.print_table([forcing_fit(4.0, 0, 20, 1)])
        return
    common.print_table(gradients(observations, 5000, 30))
    common.print_table(nile_fit(observations, start, 100) for start in [(100.0, 1e6), (1e6, 100.0)])
    starts = (4.0, 12.0, 4.0, 12.0)
    common.print_table(forcing_fit(start, seed, 400, 3) for seed, start in enumerate(starts))


if __name__ == "__main__":
    main()
