"""What a point with a `verify` section keeps: scores by lead, and the verification's files."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchpf.experiment.output import layout, tables
from torchpf.experiment.output.scoring import statistics
from torchpf.results.result import Result
from torchpf.results.verification import Verification
from torchpf.support.files import read_archive, write_archive, write_file

# The columns of each summary. They differ from those that are scored against a truth.
COLUMNS = {
    "rmse": "forecast_rmse",
    "crps": "forecast_crps",
    "coverage": "forecast_coverage",
    "persistence_rmse": "persistence_rmse",
    "persistence_crps": "persistence_crps",
    "skill": "skill",
}
COUNT = "forecast_count"


def column(name: str, lead: int) -> str:
    return f"{COLUMNS.get(name, COUNT)}_{lead}"


def score_names(configs: Iterable[Mapping[str, Any]]) -> list[str]:
    """The columns that any of these points has, without counts and standard errors."""
    leads = {lead for config in configs for lead in config.get("verify", {}).get("leads", ())}
    return [column(name, lead) for lead in sorted(leads) for name in COLUMNS]


def score(verification: Verification) -> dict[str, Any]:
    """Over times and sensors for each experiment, and then over those that did not fail."""
    finished, table = ~verification.result.failed, dict[str, float]()
    pooled = {
        name: verification.summary(name, (-2, -1))[:, finished] for name in [*COLUMNS, "count"]
    }
    for place, lead in enumerate(verification.leads):
        for name in COLUMNS:
            figures = statistics(key := column(name, lead), pooled[name][place])
            table |= {each: figures[each] for each in (key, f"{key}_se")}
        table[column("count", lead)] = int(pooled["count"][place].sum())
    ranks = verification.rank.masked_fill(~finished[..., None, None], math.nan)
    shares = dataclasses.replace(verification, rank=ranks).rank_histogram().tolist()
    histograms = dict(zip(map(str, verification.leads), shares, strict=True))
    return {"scores": table, "forecast_rank_histograms": histograms}


def by_lead(scores: Mapping[str, float], leads: Iterable[int]) -> list[dict[str, Any]]:
    """A point's scores again, as a row for each lead under the names of the summaries."""
    return [
        {"lead": lead, "count": scores.get(column("count", lead))}
        | {
            name + suffix: scores.get(column(name, lead) + suffix, math.nan)
            for name in COLUMNS
            for suffix in ("", "_se")
        }
        for lead in leads
    ]


def write(folder: Path, verification: Verification, plots: bool) -> None:
    names = [field.name for field in dataclasses.fields(verification) if field.name != "result"]
    fields = {name: getattr(verification, name) for name in names}
    write_archive(folder / layout.VERIFICATION, "verification", fields)
    tables.write_csv(folder / layout.VERIFICATION_TABLE, verification.to_dataframe().reset_index())
    if plots:
        from torchpf.results.plotting.style import as_png

        write_file(folder / layout.VERIFICATION_PLOT, as_png(verification.plot()))
        write_file(folder / layout.VERIFICATION_SERIES, as_png(verification.plot_forecasts()))


def read(folder: Path, result: Result) -> Verification:
    remedy = ". Delete its folder to run that point again"
    fields = read_archive(folder / layout.VERIFICATION, "verification", remedy)
    return Verification(result=result, leads=tuple(fields.pop("leads")), **fields)
