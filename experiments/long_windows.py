"""The smoothers on a pendulum with noise in its speed alone, as the window grows."""

import common
import reporting
import torch

import torchpf as pf


def pendulum(state):
    angle, speed = state.unbind(-1)
    return torch.stack([speed, -angle.sin() - 0.1 * speed], -1)


def main():
    args = common.arguments(__doc__)
    torch.set_num_threads(1)
    model = pf.StateSpaceModel(
        pf.Gaussian([1.0, 0.0], 0.1),
        pf.SDE(pendulum, dim=2, dt=0.1, noise_cov=[0.0, 0.05]),
        pf.GaussianObservation(cov=0.01, indices=[0]),
    )
    rows, methods = [], (pf.ImplicitSmoother(100), pf.WeakVar4D())
    for length in [16] if args.quick else [16, 100, 300, 1000]:  # the first also warms up
        twin = pf.simulate(model, range(5, 5 * length + 1, 5), seed=0)
        for method in methods:
            name = type(method).__name__
            with common.cpu_clock() as clock, common.noting_warnings(name) as warned:
                result = pf.assimilate(model, twin.observations, method, seed=0)
            ess = None if result.ess is None else result.ess[-1].item()
            row = {"observations": length, "method": reporting.call(method)}
            row |= {"seconds": clock.seconds, "ESS": ess}
            row["coverage"] = pf.scores.coverage(result, twin.truth).mean()
            rows.append(row | {"warnings": reporting.gist(warned)})
    reporting.table(args, "costs", rows if args.quick else rows[2:])


if __name__ == "__main__":
    main()
