"""`torchpf infer`: from a configuration to a folder of estimated parameters."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchpf import infer
from torchpf.experiment.config import configuration, loggers, yaml_text
from torchpf.experiment.config.inference_sections import build_priors, tasks_of
from torchpf.experiment.execution import inputs, trial
from torchpf.experiment.output import layout, tables
from torchpf.experiment.output.tracked_runs import tracked_run
from torchpf.support.files import PathLike, write_file

SETTINGS = "inference.yaml"
STEMS = {"maximize": "maximum", "sample": "posterior", "smooth": "states"}
FILES = [f"{stem}.{suffix}" for stem in STEMS.values() for suffix in ("csv", "png", "pt")]


def run(
    source: PathLike, folder: Path, overrides: Mapping[str, Any], overwrite: bool
) -> Iterator[str]:
    """Do each task, or go on with it, and give the text of its result."""
    config, *others = configuration.configurations(source, overrides, configuration.INFERENCE)
    if others:
        raise ValueError("`torchpf infer` takes no grid: give one value for each setting")
    config, built = {"seed": 0} | config, dict[str, Any]()
    tasks, priors = tasks_of(config), build_priors(config)
    loggers.check_loggers(config)
    model, method = inputs.build_model(config, built), inputs.build_method(config, built)
    record = inputs.observations_of(inputs.make_data(config, built))
    trial.check_kind_of_record(config, model, record)
    if "observations" in config:
        width = trial.trial_step(model, record)
        inputs.check_record("observations", config["observations"], model, record, width)
    checkpoints = {task: folder / f"{STEMS[task]}.checkpoint" for task in ("maximize", "sample")}
    if overwrite:
        curves = (folder / "curves").glob(f"*/{layout.EVENTS}")
        for path in *checkpoints.values(), *(folder / name for name in FILES), *curves:
            path.unlink(missing_ok=True)

    shared, results = {"seed": config["seed"], "compile": config["compile"]}, dict[str, Any]()
    for task, settings in tasks.items():
        if task == "smooth":
            result = infer.smooth(model, record, results["sample"], method, **shared, **settings)
        else:
            if task == "sample" and "maximize" in results:
                settings = {"start": results["maximize"].parameters} | settings
            logs, resumed = folder / "curves" / task, checkpoints[task].exists()
            with tracked_run(config, logs, f"{folder.name} {task}", folder, resumed) as own:
                options = shared | settings | {"logger": own, "checkpoint": checkpoints[task]}
                result = getattr(infer, task)(model, record, priors, method, **options)
        results[task] = result
        write_file(folder / SETTINGS, yaml_text.dump(config))
        yield from _saved(result, folder, STEMS[task])


def written(folder: Path) -> list[str]:
    return [name for name in (*FILES, SETTINGS) if (folder / name).exists()]


def _saved(result: Any, folder: Path, stem: str) -> Iterator[str]:
    from torchpf.results.plotting.style import as_png

    result.save(folder / f"{stem}.pt")
    table = (result.to_dataframe() if stem == "states" else result.summary()).reset_index()
    tables.write_csv(folder / f"{stem}.csv", table)
    write_file(folder / f"{stem}.png", as_png(result.plot()))
    if isinstance(result, infer.Maximum):
        yield f"Log-likelihood {result.log_likelihood:.2f} ± {result.standard_error:.2f}, at:"
    if isinstance(result, infer.Posterior):
        chains, draws = result.accepted.shape
        yield (
            f"{chains} chains of {draws} draws accepted {float(result.acceptance.mean()):.0%} of "
            f"their moves. The log-likelihood's standard deviation is {result.likelihood_sd:.2g}."
        )
    if stem != "states":
        yield tables.markdown(tables.cells(table.to_dict("records")))
