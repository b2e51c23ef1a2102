"""LocalImplicitFilter beside a tuned LETKF, on six strongly nonlinear cases of Lorenz-96.

The parts are "cases" (45 minutes), "between" (5), "large" (12), "lag" (1) and "weights" (12).
"""

import dataclasses
import itertools
import math
import types
from typing import Any, NamedTuple

import common
import reporting
import torch

import torchpf as pf
from torchpf.methods.local_implicit.local_problems import at_points
from torchpf.methods.local_implicit.reruns import as_rows
from torchpf.models.lorenz96 import lorenz96_drift

DT, BURN_IN, MEMBERS = 0.05, 30, 20


class Case(NamedTuple):
    every: int  # steps
    stride: int  # between the observed variables
    error: float  # a variance, or the scale of Cauchy errors
    half_width: float
    many: int  # members, with which LETKF takes about as long as the implicit filter
    sensor: Any = None
    noise: float = 0.0  # the standard deviation for each step
    cauchy: bool = False


CASES = {
    "sparse": Case(8, 2, 0.5, 11, 300),
    "noise": Case(8, 2, 0.5, 11, 300, noise=0.05),
    "long": Case(12, 1, 1.0, 11, 200),
    "square": Case(4, 2, 0.25, 11, 300, lambda x: x[..., ::2].square() / 10),
    "Cauchy": Case(4, 1, 0.5, 11, 100, cauchy=True),
    "logarithm": Case(1, 1, 1.0, 14, 150, lambda x: x.abs().log()),
}


def twins(case, dim, count, observations, seed):
    """A model whose prior has variance 1 around each spun-up truth, and those twins."""
    sites, ring = list(range(0, dim, case.stride)), pf.Locations(range(dim), period=dim)
    dynamics = pf.SDE(lorenz96_drift, dim, DT, noise_cov=case.noise**2 / DT, locations=ring)
    if case.cauchy:
        observation = pf.CauchyObservation(case.error, indices=sites)
    elif case.sensor is None:
        observation = pf.GaussianObservation(case.error, indices=sites)
    else:
        observation = pf.GaussianObservation(case.error, case.sensor, locations=sites)

    def model(mean, variance):
        return pf.StateSpaceModel(pf.Gaussian(mean, variance), dynamics, observation)

    settings = {"batch": count, "compile": False}
    start = pf.simulate(model([8.0] * dim, 1.0), [400], seed=seed, **settings).truth[:, 0]
    steps = range(case.every, case.every * observations + 1, case.every)
    return model(start, 1.0), pf.simulate(model(start, 0.0), steps, seed=seed + 1, **settings)


@dataclasses.dataclass(frozen=True)
class ScreenedLETKF(pf.LETKF):
    """Drops the values over three standard deviations from its forecast."""

    def update(self, context, state, reading):
        observation, when = context.model.observation, context.moment(reading)
        forecast = context.advance(state.particles, reading)
        residuals = observation.curvature_terms(forecast, reading.values, when)
        variance, mean = torch.var_mean(residuals, -2, keepdim=True)
        values = reading.values.masked_fill(mean.square() > 9 * (1 + variance), math.nan)
        return super().update(context, state, reading._replace(values=values))


@dataclasses.dataclass(frozen=True)
class Rerun(pf.LocalImplicitFilter):
    """Its members are true runs from the last maps, which importance weights need."""

    weigh: bool = False

    def _minimize(self, context, window, reading, ceiling):
        solution = super()._minimize(context, window, reading, ceiling)
        stand_ins = solution.stand_ins
        maps, run = solution.maps, window.rerun(solution.maps)
        run = run.where(~(window.is_wild(run, ceiling) | window.scrambled), solution.paths)
        if self.weigh:
            spread, innovation = solution.least_squares
            prior = innovation.mT - spread * math.sqrt(self.particles - 1)
            residuals = maps.apply(prior[..., None, :], maps.problems.values)
            members, observation = stand_ins.members_of(run), context.model.observation
            misfits = observation.misfit_terms(members, reading.values, stand_ins.when)
            log_ratios = residuals.square() / 2 - as_rows(misfits[..., None, :, :])
            run = transformed(run, log_ratios[..., 0, :].movedim(-1, -2), maps.problems)
        return solution._replace(paths=run)


def transformed(rows, log_ratios, problems):
    """Members with the mean and covariance that each point's weights give them.

    `log_ratios` `(*batch, M, k)` are of the likelihood to its stand-in. Each point tapers them, and
    tempers them so that half of the members stay effective.
    """
    parts, members = [], rows.shape[-1]
    powers = 0.5 ** torch.arange(12.0, dtype=rows.dtype)[:, None]
    for index, patches in enumerate(problems.near.patches):
        local = (at_points(log_ratios, patches) * patches.root_taper.square()).sum(-1).mT
        tempered = (powers * local.nan_to_num(0)[..., None, :]).softmax(-1)
        even = (tempered.square().sum(-1, keepdim=True) <= 2 / members).byte()
        even[..., -1, :] = 1
        weights = tempered.take_along_dim(even.argmax(-2, keepdim=True), -2)
        covariance = weights[..., 0, :].diag_embed() - weights.mT * weights
        scale = (members - 1) / (1 - weights.square().sum(-1, keepdim=True)).clamp_min(1e-6)
        sizes, axes = torch.linalg.eigh(scale * covariance)
        root = (axes * sizes.clamp_min(0).sqrt()[..., None, :]) @ axes.mT
        parts.append(problems.variables.gather(rows, index) @ (weights.mT + root))
    return problems.variables.scatter(rows, parts)


class Experiment:
    def __init__(self, args):
        self.quick, self.seed = args.quick, args.seed
        self.count, self.observations = (2, 4) if args.quick else (args.twins, 300)

    def twins(self, case, dim=40, count=None):
        return twins(case, dim, count or self.count, self.observations, self.seed)

    def row(self, name, model, twin, method):
        settings = {"seed": self.seed, "compile": False, "on_failure": "mask", "progress": False}
        with common.noting_warnings(f"{name}, {method}") as said:
            result = pf.assimilate(model, twin.observations, method, **settings)
        start = 0 if self.quick else BURN_IN
        errors, spread, coverage = common.twin_scores(result, twin.truth, start).values()
        smoothed = None
        if result.smoothed_mean is not None:
            distances = (result.smoothed_mean - twin.truth)[:, start:].square().mean(-1).sqrt()
            smoothed = float(distances.mean(-1).nanquantile(0.5))
        broken, errors = int(errors.isnan().sum()), errors.nan_to_num(1e3)
        return {
            "case": name,
            "filter": reporting.call(method, "rotate").replace("Screened", ""),
            "error": float(errors.quantile(0.5)),
            "worst twin": f"{broken} broke down" if broken else errors.max(),
            "spread": spread.nanquantile(0.5),
            "coverage": coverage.nanquantile(0.5),
            "smoothed error": smoothed,
            "seconds a twin": result.seconds / len(errors),
            "warnings": reporting.gist(said),
        }

    def best_letkf(self, name, case, model, twin, members, half_widths, inflations, trial=None):
        """The row of the best setting, on the twins themselves or on the first `trial` of them."""
        kind = pf.LETKF
        if case.cauchy:  # the errors that pass the screen have about this variance
            errors = pf.GaussianObservation(3 * case.error**2, model.observation.operator)
            kind, model = ScreenedLETKF, pf.StateSpaceModel(model.prior, model.dynamics, errors)
        grid = list(itertools.product(half_widths, inflations))[: 1 if self.quick else None]
        methods, tried = [kind(members, *each, True) for each in grid], (model, twin)
        if trial:
            prior = pf.Gaussian(model.prior.mean[:trial], 1.0)
            record = twin.observations.replace(values=twin.observations.values[:trial])
            part = types.SimpleNamespace(observations=record, truth=twin.truth[:trial])
            tried = pf.StateSpaceModel(prior, model.dynamics, model.observation), part
        rows = {method: self.row(name, *tried, method) for method in methods}
        best = min(rows, key=lambda method: rows[method]["error"])
        return self.row(name, model, twin, best) if trial else rows[best]

    def cases(self, names):
        for name in names:
            case = CASES[name]
            many = MEMBERS + 1 if self.quick else case.many
            setup, inflations = self.twins(case), (1.02, 1.05, 1.1, 1.3, "adaptive")
            yield self.row(name, *setup, pf.LocalImplicitFilter(MEMBERS, case.half_width))
            yield self.best_letkf(name, case, *setup, MEMBERS, (2, 3, 5, 8), inflations)
            yield self.best_letkf(name, case, *setup, many, (8, 14), (1.0, 1.03, 1.1, 1.3), trial=4)

    def between(self, names):
        """The cases in which LETKF does worse with many members than with 20."""
        grid = (5, 8, 14), (1.03, 1.1, 1.3)
        for name, members in ("square", 40), ("square", 100), ("Cauchy", 40):
            case = CASES[name]
            yield self.best_letkf(name, case, *self.twins(case), members, *grid, trial=4)

    def large(self, names):
        name, case = "sparse, 1000 variables", CASES["sparse"]
        setup = self.twins(case, 60 if self.quick else 1000, 4)
        many = MEMBERS + 1 if self.quick else case.many
        yield self.row(name, *setup, pf.LocalImplicitFilter(MEMBERS, 9))
        yield self.best_letkf(name, case, *setup, MEMBERS, (3, 5), (1.1, "adaptive"))
        yield self.best_letkf(name, case, *setup, many, (8,), (1.0, 1.03, 1.1), trial=1)

    def lag(self, names):
        method = pf.LocalImplicitFilter(2 * MEMBERS, 24, lag=2)
        yield self.row("sparse", *self.twins(CASES["sparse"]), method)

    def weights(self, names):
        for name, weigh in itertools.product(names, (False, True)):
            method = Rerun(MEMBERS, CASES[name].half_width, weigh=weigh)
            row = self.row(name, *self.twins(CASES[name]), method)
            yield row | {"filter": "with weights" if weigh else "a last run"}


def main():
    options, parts = common.parser(__doc__), ["cases", "between", "large", "lag", "weights"]
    options.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options.add_argument("--twins", type=int, default=16)
    options.add_argument("--seed", type=int, default=0)
    args = common.parse(options)
    args.cases = args.cases[3:5] if args.quick else args.cases
    for part in args.parts:
        reporting.table(args, part, getattr(Experiment(args), part)(args.cases))


if __name__ == "__main__":
    main()
