"""One grid point, from its configuration and data to its files. This is what a worker runs."""

import contextlib
import dataclasses
import importlib
import math
import re
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchpf
from torchpf.compilation.policy import worth_compiling
from torchpf.experiment.config.configuration import Config, canonical
from torchpf.experiment.config.forecast_section import forecast_arguments
from torchpf.experiment.config.verify_section import given_to_method, verify_arguments
from torchpf.experiment.execution import inputs
from torchpf.experiment.output import forecast_scores, layout, scoring
from torchpf.experiment.output.tracked_runs import tracked_run
from torchpf.methods.base import Method
from torchpf.methods.requirements import check_model
from torchpf.results.forecast import Forecast
from torchpf.results.result import Result
from torchpf.run.assimilate import assimilate
from torchpf.run.forecast import forecast
from torchpf.run.identity.run_identity import RunIdentity
from torchpf.run.loggers import summary_writers
from torchpf.run.simulate import Twin
from torchpf.run.verification.verify import verify
from torchpf.statespace.data.readings import model_steps
from torchpf.statespace.external.trial_runs import is_external
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import ArgumentError, NumberTypeError
from torchpf.support.errors import AssimilationError
from torchpf.support.files import write_archive

EXPECTED = (ValueError, TypeError, OSError, ImportError, AssimilationError)


@dataclasses.dataclass
class Job:
    """All that a worker needs to run one grid point."""

    name: str
    config: Config
    folder: Path
    input: Path
    out: Path  # of the whole sweep
    hyperparameters: dict[str, Any]
    forecast_columns: list[str] = dataclasses.field(default_factory=list)  # of the whole sweep
    alike: int = 1  # points of the sweep that can use the same compiled code
    single: bool = False  # a run of its own also gets its estimates as a table and a plot
    progress: bool | None = False
    checkpoint: bool = True
    built: inputs.Built = dataclasses.field(default_factory=dict)  # a cache; not pickled

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"built": {}}


def attempt(job: Job) -> None:
    """Run the job, or record why it failed."""
    # Import ahead what the first gradient would, with SymPy, to keep it out of a point's timing.
    with contextlib.suppress(ImportError):
        importlib.import_module("torch.fx.experimental.symbolic_shapes")
    try:
        execute(job)
    except Exception as error:
        record_failure(job, error)


def record_failure(job: Job, error: BaseException) -> None:
    summary = {"name": job.name, "status": "failed", "failure": explain(error)}
    layout.write_summary(job.folder, summary | {"traceback": traceback.format_exception(error)})


def explain(error: BaseException) -> str:
    """Describe an error in one line, with its place in the user's own code if it arose there."""
    text = str(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"
    if isinstance(error, OSError) and error.filename and error.strerror:
        text = f"{error.filename}: {error.strerror}"
    if isinstance(error, ArgumentError) and (hint := _yaml_hint(error)):
        text += f". {hint}"
    libraries = tuple(str(Path(each.__file__ or "").parent) for each in (torchpf, warnings))
    frames = traceback.extract_tb(error.__traceback__)
    inner = [
        frame
        for frame in frames[1:]
        if not frame.filename.startswith((*libraries, "<")) and "-packages" not in frame.filename
    ]
    return f"{text} (at {inner[-1].filename}, line {inner[-1].lineno})" if inner else text


def _yaml_hint(error: ArgumentError) -> str | None:
    """The remedy for a value that looks like a common mistake in YAML, if it does."""
    value = error.value
    if isinstance(value, list) or (isinstance(value, str) and "," in value):
        return "To sweep over several values, write {grid: [...]}"
    quoted_number = isinstance(value, str) and re.fullmatch(r"[-+.e\d]+", value)
    if quoted_number and isinstance(error, NumberTypeError):
        return "Write it without quotes"
    return None


def execute(job: Job) -> None:
    """Run the job and write its files, with the summary last."""
    config, folder = job.config, job.folder
    model, method = inputs.build_model(config, job.built), inputs.build_method(config, job.built)
    data = inputs.load_data(job.input)
    observations = inputs.observations_of(data)
    truth = _resized(data.truth, model.dynamics.state_dim) if isinstance(data, Twin) else None
    check_model(method, model)
    (folder / layout.SUMMARY).unlink(missing_ok=True)
    identity = RunIdentity(model, given_to_method(config, observations), method)
    identity.begin()
    options = {key: config[key] for key in ("seed", "keep", "compile", "on_failure")}
    options |= {"truth": truth, "progress": job.progress}
    if options["compile"] == "auto" and _repays_compiling(model, observations, method, job.alike):
        options["compile"] = True
    options["checkpoint"] = folder / layout.CHECKPOINT if job.checkpoint else None
    resumed = (folder / layout.CHECKPOINT).exists()
    with (
        _without_futile_checkpoint(folder),
        tracked_run(config, folder, job.name, job.out, resumed) as loggers,
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            options["logger"] = loggers
            if "verify" in config:
                options |= verify_arguments(config, observations)
                verification = verify(model, observations, method, **options)
                result = verification.result
            else:
                verification, result = None, assimilate(model, observations, method, **options)
            ahead = _forecast(config, model, observations, result)
        truth = None if truth is None else truth[..., : result.mean.shape[-1]]
        scored = scoring.score(result, truth, config["burn_in"])
        if verification is not None:
            forecasts = forecast_scores.score(verification)
            scored |= forecasts | {"scores": scored["scores"] | forecasts["scores"]}
            forecast_scores.write(folder, verification, plots=job.single)
        visited = result.mean, result.particles
        fingerprint = identity.record(len(observations), visited)
        write_archive(folder / layout.FINGERPRINT, "fingerprint", fingerprint)
        result.save(folder / layout.RESULT)
        if ahead is not None:
            ahead.save(folder / layout.AHEAD)
        writers = summary_writers(loggers)
        if job.single or writers:
            from torchpf.experiment.output.estimates import Estimates

            estimates = Estimates(model, observations, result, truth)
            figure = estimates.figure(job.name)
            for writer in writers:
                writer.add_figure("estimate", figure, int(result.steps[-1]), close=False)
            if job.single:
                estimates.write(folder, figure)
                if ahead is not None:
                    estimates.write_forecast(folder, ahead)
        _log_scores(loggers, job, scored["scores"], int(result.steps[-1]))
    messages = [str(each.message).removeprefix(f"{type(method).__name__}: ") for each in caught]
    summary = {
        "name": job.name,
        "status": "finished",
        "seed": result.seed,
        "shape": list(result.mean.shape),
        **scored,
        "warnings": list(dict.fromkeys(messages)),
        "versions": {"torchpf": torchpf.__version__, "torch": str(torch.__version__)},
    }
    layout.write_summary(folder, summary)
    (folder / layout.CHECKPOINT).unlink(missing_ok=True)


def _forecast(
    config: Config, model: StateSpaceModel, record: Observations, result: Result
) -> Forecast | None:
    if "forecast" not in config:
        return None
    arguments = forecast_arguments(config["forecast"], model, record)
    return forecast(model, result, seed=result.seed, compile=config["compile"], **arguments)


@contextlib.contextmanager
def _without_futile_checkpoint(folder: Path) -> Iterator[None]:
    try:
        yield
    except AssimilationError:  # resuming from the checkpoint would fail in the same way
        (folder / layout.CHECKPOINT).unlink(missing_ok=True)
        raise


def compiled_code_key(config: Config) -> str:
    """Points with the same key compile the same code."""
    method = config.get("method")
    shaping = (
        {k: method.get(k) for k in ("name", "particles")} if isinstance(method, dict) else method
    )
    return canonical({"problem": config.get("problem"), "method": shaping})


def _repays_compiling(
    model: StateSpaceModel, observations: Observations, method: Method, runs: int
) -> bool:
    if runs == 1 or model.dynamics.random or is_external(model.dynamics):
        return False  # left to `assimilate`
    numbers = math.prod(observations.batch) * method.ensemble_size() * model.dynamics.state_dim
    steps = model_steps(observations, model.dynamics.dt)[-1]
    return worth_compiling(model.device, numbers, steps * runs, len(observations) * runs)


def _resized(truth: Tensor, dim: int) -> Tensor:
    """Crop the truth, or pad it with NaN, to `dim` components: it may come from another model."""
    return torch.nn.functional.pad(truth, (0, dim - truth.shape[-1]), value=math.nan)


def _log_scores(loggers: list[Any], job: Job, scores: dict[str, float], step: int) -> None:
    # TensorBoard takes its HParams columns from any one run, so every run names them all.
    names, settings = (*scoring.SCORES, "seconds", *job.forecast_columns), job.hyperparameters
    final = {f"final/{name}": scores.get(name, math.nan) for name in names}
    for logger in loggers:
        if summary_writers([logger]):
            logger.log_hyperparams(dict(settings), final)
            # Other loggers have one axis of steps, which must not run backwards.
            for row in forecast_scores.by_lead(
                scores, job.config.get("verify", {}).get("leads", ())
            ):
                known = (name for name in forecast_scores.COLUMNS if not math.isnan(row[name]))
                logger.log_metrics({f"by_lead/{name}": row[name] for name in known}, row["lead"])
        else:
            logger.log_hyperparams(dict(settings))
            logger.log_metrics(
                {key: each for key, each in final.items() if not math.isnan(each)}, step
            )
        logger.save()
