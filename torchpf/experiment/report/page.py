"""A sweep's scores as a table, as CSV, and as one HTML page that needs no other file."""

import base64
import math
from pathlib import Path
from typing import Any

from torchpf.experiment.config import naming, yaml_text
from torchpf.experiment.output import forecast_scores, layout, scoring, tables
from torchpf.experiment.study import Study
from torchpf.support.files import FORMAT, write_file


def overview(study: Study) -> list[list[str]]:
    """The headings and rows, without the columns that say nothing in this sweep."""
    table = study.table.round({"seconds": 2})
    settings = list(naming.columns([point.config for point in study]).values())
    counts = table.groupby("method")[settings].nunique(dropna=False).max()
    columns = ["method", *(key for key in counts.index if counts[key] > 1 or key == "particles")]
    columns += [name for name in (*scoring.SCORES, "seconds") if name in table]
    if "failed_twins" in table and table["failed_twins"].any():
        columns.append("failed_twins")
    if any(point.warnings for point in study):
        table["warnings"] = [len(point.warnings) or "" for point in study]
        columns.append("warnings")
    if (table["status"] != "finished").any():
        columns.append("status")
    return tables.cells(table.to_dict("records"), columns)


def forecast_overview(study: Study) -> list[list[str]]:
    """The headings, and a row for each verified point and lead. Empty if there is none."""
    rows: list[dict[str, Any]] = [
        {"point": point.name} | row
        for point in study
        if "verify" in point.config and point.status == "finished"
        for row in forecast_scores.by_lead(point.scores, point.config["verify"]["leads"])
    ]
    names = [x for x in forecast_scores.COLUMNS if any(not math.isnan(row[x]) for row in rows)]
    columns = ["point"] * (len(study) > 1) + ["lead", "count", *names]
    return tables.cells(sorted(rows, key=lambda row: row["lead"]), columns) if rows else []


def forecast_note(study: Study) -> str:
    """What the table of `forecast_overview` is of."""
    sections = [point.config["verify"] for point in study if "verify" in point.config]
    withheld = [each.get("withhold", False) is not False for each in sections]
    levels = " or ".join(dict.fromkeys(f"{100 * each['level']:.4g}%" for each in sections))
    subject = "the withheld values" if all(withheld) else "the observations"
    subject += ", or of the withheld values if a point has any" * (any(withheld) > all(withheld))
    return f"Forecasts of {subject}, with the coverage of {levels} intervals"


def write_report(study: Study) -> None:
    import jinja2

    from torchpf.experiment.report import forecast_plots, plots
    from torchpf.results.plotting import style

    tables.write_csv(study.out / layout.SCORES, study.table)
    images = {
        caption: base64.b64encode(style.as_png(figure)).decode()
        for caption, figure in (forecast_plots.figures(study) | plots.figures(study)).items()
    }
    forecasts = forecast_overview(study)
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=study.out.name,
        format=FORMAT,
        description=study[0].config.get("description", ""),
        scores=overview(study),
        forecasts=forecasts,
        forecast_note=forecast_note(study) if forecasts else "",
        plots=images,
        points=list(study),
        dump=yaml_text.dump,
    )
    write_file(study.out / layout.REPORT, page)
