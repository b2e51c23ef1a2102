"""A sweep's scores as a table, as CSV, and as one HTML page that needs no other file."""

import base64
from pathlib import Path

from torchpf.experiment.config import naming, yaml_text
from torchpf.experiment.output import layout, scoring, tables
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


def write_report(study: Study) -> None:
    import jinja2

    from torchpf.experiment.report import plots
    from torchpf.results.plotting import style

    tables.write_csv(study.out / layout.SCORES, study.table)
    images = {
        caption: base64.b64encode(style.as_png(figure)).decode()
        for caption, figure in plots.figures(study).items()
    }
    headings, *rows = overview(study)
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        title=study.out.name,
        format=FORMAT,
        description=study[0].config.get("description", ""),
        headings=headings,
        rows=rows,
        plots=images,
        points=list(study),
        dump=yaml_text.dump,
    )
    write_file(study.out / layout.REPORT, page)
