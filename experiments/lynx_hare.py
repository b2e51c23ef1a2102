"""Lotka-Volterra rates from the Hudson's Bay Company's lynx and hare pelts, 1900 to 1920.

The record does not ship with torchpf. Give --data the file hudson-bay-lynx-hare.csv of
stan-dev/example-models, or any table with the columns Year, Lynx and Hare. Without it, the fit is
to a record simulated from the published rates.
"""

import common
import reporting
import torch

import torchpf as pf

NAMES = "α", "β", "γ", "δ"
PUBLISHED, DEVIATIONS = (0.549, 0.028, 0.797, 0.024), (0.065, 0.004, 0.091, 0.004)
STEPS_A_YEAR = 4


class LotkaVolterra(torch.nn.Module):
    """For the logarithms of hare and lynx, in which the prior and the errors are Gaussian."""

    def __init__(self):
        super().__init__()
        self.rates = torch.nn.Parameter(torch.tensor(PUBLISHED, dtype=torch.float64))

    def forward(self, logarithms):
        (hare, lynx), (alpha, beta, gamma, delta) = logarithms.exp().unbind(-1), self.rates
        return torch.stack([alpha - beta * lynx, delta * hare - gamma], -1)


def model_from(start):
    dynamics = pf.SDE(LotkaVolterra(), dim=2, dt=1 / STEPS_A_YEAR)
    return pf.StateSpaceModel(start, dynamics, pf.GaussianObservation(0.25**2))


def record(args):
    if args.data is None:
        model = model_from(pf.Gaussian(torch.tensor([34.0, 6.0]).double().log(), 0.0))
        years = 3 if args.quick else 21
        return pf.simulate(model, range(0, years * STEPS_A_YEAR, STEPS_A_YEAR), seed=0).observations
    pelts = pf.read_observations(args.data, columns=["Hare", "Lynx"], time="Year")
    return pf.Observations(pelts.values.log(), steps=(pelts.steps - pelts.steps[0]) * STEPS_A_YEAR)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--data", help="the table of pelts")
    args = common.parse(parser)
    observations = record(args)
    model = pf.with_parameters(
        model_from(pf.Gaussian(torch.full((2,), 10.0).double().log(), 1.0)),
        {"rates": pf.Gaussian([1.0, 0.05, 1.0, 0.05], [0.5**2, 0.05**2, 0.5**2, 0.05**2])},
    )
    method = (
        pf.ImplicitSmoother(100, starts=1) if args.quick else pf.ImplicitSmoother(4000, starts=32)
    )
    result = pf.assimilate(model, observations, method, seed=0)
    found = zip(
        NAMES, result.mean[0, 2:].tolist(), result.variance[0, 2:].sqrt().tolist(), strict=True
    )
    rows = [
        {"rate": name, "mean": mean, "sd": deviation, "published mean, sd": f"{known}, {spread}"}
        for (name, mean, deviation), known, spread in zip(found, PUBLISHED, DEVIATIONS, strict=True)
    ]
    reporting.table(args, "rates", rows)
    print(f"ESS {result.ess[0]:.0f} of {method.particles}, in {result.seconds:.0f} CPU seconds")
    figure, axes = reporting.figure(figsize=(8, 3.2))
    years, half = 1900 + observations.steps / STEPS_A_YEAR, 1.645 * result.variance.sqrt()
    for index, name in enumerate(("hare", "lynx")):
        low, high = ((result.mean + sign * half)[:, index].exp() for sign in (-1, 1))
        axes.fill_between(years, low, high, alpha=0.3, linewidth=0, label=f"{name}: 90% interval")
        axes.plot(years, observations.values[:, index].exp(), f"C{index}o", label="pelts")
    axes.set(ylabel="thousands", xticks=years[::4])
    figure.legend(loc="outside upper center", ncols=4)
    reporting.save(figure, args, "lynx-hare")


if __name__ == "__main__":
    main()
