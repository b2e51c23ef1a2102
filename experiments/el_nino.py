"""Forecasts of the sea surface temperature off Peru, fitted up to 1995 and scored on 1996 to 2010.

The penalty on the correction's weights is chosen on 1986 to 1995. The later years are used once.
"""

import math
import time

import common
import reporting
import torch

import torchpf as pf

FITTED = 552  # months up to December 1995
LEADS = (1, 3, 6)
PENALTIES = (1.0, 3.0, 10.0, 30.0)
HYBRID = "hybrid"


def pieces(values):
    """The record as a batch of four-year pieces, which the filter runs through side by side."""
    padded = torch.nn.functional.pad(values, (0, 0, 0, -len(values) % 48), value=math.nan)
    return pf.Observations(padded.view(-1, 48, 1))


def fit_correction(values, penalty, epochs):
    model = pf.problems.el_nino(pf.learn.Dense(4, 2, hidden=[8], activation="tanh").double())
    pf.learn.fit(model, pieces(values), pf.KalmanFilter(), weight_penalty=penalty, epochs=epochs)
    return model


def choose_penalty(values, method, epochs, args):
    early, late, rows = values[:-120], pieces(values[-120:]), []
    for penalty in PENALTIES:
        model = fit_correction(early, penalty, epochs)
        score = pf.assimilate(model, late, method, seed=0).log_likelihood.sum()
        rows.append({"penalty": penalty, "log-likelihood of 1986-1995": float(score)})
    reporting.table(args, "penalties", rows)
    return max(rows, key=lambda row: row["log-likelihood of 1986-1995"])["penalty"]


def model_forecasts(model, values, method, start):
    """By lead, ensembles of the anomalies that will be measured from month `start` of `values`."""
    run = pf.Assimilation(model, method, seed=0)
    members = {lead: [] for lead in LEADS}
    for month in range(1, len(values)):
        run.update(values[month - 1], month)
        if leads := [lead for lead in LEADS if start < month + lead <= len(values)]:
            steps = [month + lead for lead in leads]
            ahead = pf.forecast(model, run.result(), steps, seed=month, keep=("particles",))
            for lead, states in zip(leads, ahead.particle_history, strict=True):
                members[lead].append((states[:, :1], ahead.log_weights))
    generator = torch.Generator().manual_seed(0)
    ensembles = {}
    for lead, each in members.items():
        states, log_weights = map(torch.stack, zip(*each, strict=True))
        errors = torch.randn(states.shape, generator=generator, dtype=states.dtype)
        ensembles[lead] = pf.scores.Particles(
            states + model.observation.cov.color(errors), log_weights
        )
    return ensembles


def baseline_forecasts(anomalies, lead, last):
    """Gaussians, with the variance of each rule's errors in that calendar month up to 1995."""
    past = anomalies[:FITTED]
    memory = (past[1:] * past[:-1]).sum() / past[:-1].square().sum()
    normals = torch.special.ndtri((torch.arange(500.0, dtype=past.dtype)[:, None] + 0.5) / 500)
    ensembles = {}
    for name, kept in {"persistence": 1.0, "AR(1)": memory**lead, "climatology": 0.0}.items():
        errors = (past - kept * past.roll(lead, 0))[12:].view(-1, 12, 1)
        spread = errors.square().mean(0).sqrt()[torch.arange(FITTED, last) % 12]
        mean = kept * anomalies[FITTED - lead : last - lead]
        ensembles[name] = pf.scores.Particles(mean[:, None] + spread[:, None] * normals)
    return ensembles


def yearly_scores(ensemble, truth):
    """Months are correlated, so standard errors come from the scatter between years."""
    monthly = (ensemble.mean - truth).square(), pf.scores.crps(ensemble, truth)
    return [each.view(-1, 12).mean(1) for each in monthly]


def score(ensemble, hybrid, truth):
    """An excess is this forecast's score minus the hybrid's, with the error of the paired years."""
    squares, crps = yearly_scores(ensemble, truth)
    hybrid_squares, hybrid_crps = yearly_scores(hybrid, truth)
    rmse, hybrid_rmse = squares.mean().sqrt(), hybrid_squares.mean().sqrt()
    columns = {"RMSE": (squares / rmse + rmse) / 2, "CRPS": crps}  # the root, to first order
    if ensemble is not hybrid:
        columns["RMSE excess"] = (squares - hybrid_squares) / (rmse + hybrid_rmse)
        columns["CRPS excess"] = crps - hybrid_crps
    row = {"coverage": float(pf.scores.coverage(ensemble, truth).mean())}
    row["spread"] = float(ensemble.variance.mean().sqrt())
    for name, years in columns.items():
        row |= common.with_error(name, years)
    return row


def main():
    args = common.arguments(__doc__)
    observations = pf.problems.el_nino_observations()
    values = observations.values
    first, last = (FITTED - 12, FITTED + 24) if args.quick else (0, len(values))
    method, epochs = pf.OptimalProposal(4000), 1 if args.quick else 60
    penalty = PENALTIES[0] if args.quick else choose_penalty(values[:FITTED], method, epochs, args)
    models = {
        HYBRID: fit_correction(values[:FITTED], penalty, epochs),
        "oscillator": pf.problems.el_nino(),
    }
    pf.learn.save(models[HYBRID], args.out / "model.pt")
    forecasts = {}
    for name, model in models.items():
        began = time.process_time()
        forecasts[name] = model_forecasts(model, values[first:last], method, FITTED - first)
        print(f"The forecasts of the {name} took {time.process_time() - began:.0f} CPU seconds\n")

    anomalies = values - values[:FITTED].view(-1, 12, 1).mean(0).repeat(len(values) // 12, 1)
    truth, rows = anomalies[FITTED:last], []
    for lead in LEADS:
        ensembles = {name: each[lead] for name, each in forecasts.items()}
        ensembles |= baseline_forecasts(anomalies, lead, last)
        for name, ensemble in ensembles.items():
            scores = score(ensemble, ensembles[HYBRID], truth)
            rows.append({"months ahead": lead, "forecast": name, **scores})
    columns = ["RMSE", "CRPS", "RMSE excess", "CRPS excess", "spread", "coverage"]
    reporting.table(args, "scores", rows, ["months ahead", "forecast", *columns])

    figure, axes = reporting.figure(figsize=(8, 3.2))
    months, ensemble = observations.times[FITTED:last], forecasts[HYBRID][3]
    low, high = pf.scores.quantiles(ensemble, [0.05, 0.95])[..., 0]
    axes.fill_between(months, low, high, alpha=0.25, linewidth=0, label="90% interval")
    axes.plot(months, ensemble.mean[:, 0], label="forecast, 3 months ahead")
    axes.plot(months, truth[:, 0], color="black", linewidth=1, label="measured")
    axes.set(ylabel="Niño 1+2 anomaly (°C)")
    axes.legend(ncols=3)
    reporting.save(figure, args, "el_nino")


if __name__ == "__main__":
    main()
