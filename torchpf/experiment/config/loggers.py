"""The loggers that a configuration names. Lightning is imported only if one of its own is."""

import importlib.util
import os
import re
from pathlib import Path
from typing import Any

from torchpf.experiment.config import objects
from torchpf.experiment.config.configuration import Config
from torchpf.experiment.config.grid import named

IN_PLACE = ("TensorBoardLogger", "CSVLogger")  # these would otherwise make folders of their own


def check_loggers(config: Config) -> None:
    for spec in specs(config):
        objects.check(spec, "logger", config.get("import_from"), ("save_dir", "root_dir"))
        needs_database = class_name(spec) == "MLFlowLogger" and not names_store(spec)
        if needs_database and not all(map(importlib.util.find_spec, ("sqlalchemy", "alembic"))):
            raise ImportError(
                "MLFlowLogger keeps the runs in a database: run `pip install mlflow`, or give it a "
                "tracking_uri"
            )


def check_without_shared_disk(config: Config) -> None:
    if any(class_name(x) == "MLFlowLogger" and not names_store(x) for x in specs(config)):
        raise ValueError(
            "on a cluster, MLFlowLogger needs a tracking_uri that every worker reaches"
        )


def build(spec: Config, config: Config, folder: Path, name: str, **offered: Any) -> Any:
    """By default a logger writes in the point's folder and under its name."""
    offered |= {"save_dir": str(folder), "root_dir": str(folder)}
    if spec["name"].endswith(IN_PLACE):
        offered |= {"name": "", "version": "", "default_hp_metric": False}
    else:
        offered |= {"name": name, "run_name": name}
    return objects.build(spec, config.get("import_from"), **offered)


def class_name(spec: Config) -> str:
    return re.split("[.:]", spec["name"])[-1]


def names_store(spec: Config) -> bool:
    """Whether the user has said where MLflow keeps its runs."""
    given = objects.arguments(spec)
    return any([given.get("tracking_uri"), given.get("save_dir"), os.getenv("MLFLOW_TRACKING_URI")])


def specs(config: Config) -> list[Config]:
    logger = config["logger"]
    listed = [] if logger is False else logger if isinstance(logger, list) else [logger]
    return [_spec(each) for each in listed]


def _spec(logger: Any) -> Config:
    if logger is True:
        return {"name": "torchpf.experiment.output.events.EventLogger"}
    spec = dict(named(logger)) if isinstance(logger, str | dict) else {}
    name = spec.pop("class_path", None) or spec.pop("import", None) or spec.pop("name", None)
    if not isinstance(name, str):
        raise ValueError(f"logger takes true, false, or a logger such as CSVLogger, got {logger!r}")
    if "." not in name and ":" not in name:
        from lightning.pytorch import loggers

        known = {each.lower().removesuffix("logger"): each for each in loggers.__all__}
        del known[""]
        if (short := name.lower().removesuffix("logger")) not in known:
            raise ValueError(
                f"Lightning has no logger {name!r}. {objects.suggestion(name, known.values())}"
            )
        name = f"lightning.pytorch.loggers.{known[short]}"
    return spec | {"name": name}
