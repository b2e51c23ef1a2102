"""What a grid point runs on: its model, and observations that are read or simulated."""

import copy
import math
import warnings
from pathlib import Path
from typing import Any

import torch

from torchpf.experiment.config import objects
from torchpf.experiment.config.configuration import DTYPES, Config, canonical
from torchpf.experiment.execution import records
from torchpf.methods.base import Method
from torchpf.results.saving import pack_times, unpack_times
from torchpf.run.identity import constants
from torchpf.run.identity.fingerprint import Fingerprint
from torchpf.run.identity.inventory import Inventory
from torchpf.run.simulate import Twin
from torchpf.statespace.data.pace import pace
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.durations import DAY, MEAN_SECONDS, SECONDS, Length
from torchpf.support.files import read_archive, write_archive

UNITS = (*SECONDS.values(), *MEAN_SECONDS.values())  # of time, in seconds
Built = dict[str, Any]  # a sweep's cache of models and methods, as a model may need a spin-up


def build_method(config: Config, built: Built) -> Method:
    return _built("method", config["method"], Method, config.get("import_from"), built)


def build_problem(spec: Config, folder: str | None, built: Built) -> StateSpaceModel:
    return _built("problem", spec, StateSpaceModel, folder, built)


def build_truth(config: Config, built: Built) -> StateSpaceModel:
    """The model from which the twins come."""
    return build_problem(source(config)["twins"]["problem"], config.get("import_from"), built)


def _built(key: str, spec: Config, kind: type, folder: str | None, built: Built) -> Any:
    if (settings := canonical({key: spec})) not in built:
        built[settings] = objects.build(spec, folder)
    records.check_kind(key, spec, built[settings], kind)
    return built[settings]


def build_model(config: Config, built: Built) -> StateSpaceModel:
    """The problem, with the dtype and on the device that the configuration asks for."""
    model = build_problem(config["problem"], config.get("import_from"), built)
    if "dtype" in config or "device" in config:
        device = as_device(config["device"]) if "device" in config else None
        model = copy.deepcopy(model).to(device=device, dtype=DTYPES.get(config.get("dtype", "")))
    return model


def check_device_name(name: object) -> None:
    """Check only the spelling, since the device may exist on the worker alone."""
    try:
        torch.device(str(name))
    except RuntimeError:
        raise ValueError(f"device must be such as cpu, cuda or cuda:1, got {name!r}") from None


def as_device(name: object) -> torch.device:
    try:
        torch.zeros(1, device=str(name)).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).split("\n")[0].split(". ")[0]
        raise ValueError(f"device {name!r} cannot be used here: {reason}") from None
    return torch.device(str(name))


def is_simulated(config: Config) -> bool:
    return "twins" in config and "name" not in config["twins"]


def source(config: Config) -> Config:
    """The settings that decide the data. Points that agree in them share it."""
    if "observations" in config:
        return {"observations": config["observations"]}
    defaults = {"problem": config["problem"], "seed": config["seed"]}
    return {"twins": defaults | config["twins"], "path": "path" in config["keep"]}


def design_of(config: Config, built: Built) -> Observations:
    """The times, inputs, errors and gaps of a point's simulated twins. Files are read once."""
    if (settings := canonical({"design": config["twins"]})) not in built:
        built[settings] = records.twin_design(config["twins"], config.get("import_from"))
    return built[settings]


def make_data(config: Config, built: Built) -> Observations | Twin:
    """Read or simulate the data. Twins ignore the dtype and device, so all points share them."""
    folder = config.get("import_from")
    if "observations" in config:
        return records.read_record("observations", config["observations"], folder)
    twins = source(config)["twins"]
    model = build_truth(config, built)
    if not is_simulated(config):
        twin = objects.build(config["twins"], folder, model=model, seed=config["seed"])
        records.check_kind("twins", config["twins"], twin, Twin)
        return twin
    keep = [name for name in config["keep"] if name == "path"]
    compiled = config["compile"] and "auto"
    design = design_of(config, built)
    return records.simulate_like(model, twins, design, keep=keep, compile=compiled)


def check_record(
    where: str, spec: Config, model: StateSpaceModel, record: Observations, width: int
) -> None:
    """Check that the columns and times of a record suit a model that observes `width` values."""
    if record.values.shape[-1] != width:
        read = ", ".join((record.names or ())[:8]) or "unnamed"
        raise ValueError(
            f"the model observes {width} of the {record.values.shape[-1]} columns that were read "
            f"({read}). Choose them with {where}.columns, and the times with {where}.time"
            if record.values.shape[-1] > width
            else f"the model observes {width} components, but the columns that were read are {read}"
        )
    if not {"dt", "every", "name"} & spec.keys() and record.at is None:
        _check_step(where, record, model.dynamics.dt)


def _check_step(where: str, record: Observations, dt: float) -> None:
    """Warn if the record's spacing, taken for one model step, is at odds with the model's `dt`."""
    times = record.times
    if dt == 1 or times is None or len(times) < 2 or times.dtype.kind not in "iufM":
        return
    span, steps = times[-1] - times[0], int(record.steps[-1] - record.steps[0])
    if (seconds := pace(record)) is not None:
        # The model's unit of time is unknown, so any usual one will do. Months differ in length.
        if any(math.isclose(seconds, dt * unit, rel_tol=0.1) for unit in UNITS):
            return
        taken = str(Length(seconds, "second")).strip("'")
        if seconds >= 28 * DAY:
            taken = f"{seconds / DAY:.0f} days"
        remedy = f"Set {where}.dt to the time that a step covers, such as 6h"
    else:
        if math.isclose(float(span) / steps, dt, rel_tol=1e-3):
            return
        taken = f"{float(span) / steps:g} in the file's times"
        remedy = f"If these are in the model's units, set {where}.dt to {dt:g}"
    warnings.warn(
        f"the model has dt={dt:g}, but each of its steps is taken as {taken}. {remedy}; "
        f"to keep this reading, set {where}.every to 1",
        stacklevel=2,
    )


def observations_of(data: Observations | Twin) -> Observations:
    return data.observations if isinstance(data, Twin) else data


def save_twins(path: Path, config: Config, built: Built) -> None:
    """Simulate the twins, and save them with the fingerprint of their model."""
    model = build_truth(config, built)
    start = constants.record(Inventory(model))
    twin = make_data(config, built)
    assert isinstance(twin, Twin)
    fingerprint = Fingerprint(model, twin.observations, 1, start)
    save_data(path, twin, fingerprint.record(len(twin.observations), [twin.truth]))


def save_data(path: Path, data: Observations | Twin, fingerprint: Any = None) -> None:
    observations = observations_of(data)
    content = vars(observations) | {"times": pack_times(observations.times)}
    if isinstance(data, Twin):
        content["twin"] = {"truth": data.truth, "path": data.path, "seed": data.seed}
    write_archive(path, "input", content | {"fingerprint": fingerprint})


def load_data(path: Path) -> Observations | Twin:
    return read_input(path)[0]


def read_input(path: Path) -> tuple[Observations | Twin, dict[str, Any] | None]:
    """The data, and the fingerprint of the model that simulated them, if the file has one."""
    saved = read_archive(path, "input", ". Delete it, and run the same command again")
    fields: dict[str, Any] = {
        key: saved.get(key) for key in ("names", "inputs", "input_names", "sd", "at")
    }
    fields |= {"steps": saved["steps"]} if fields["at"] is None else {}
    observations = Observations(saved["values"], times=unpack_times(saved["times"]), **fields)
    data = Twin(observations, **saved["twin"]) if "twin" in saved else observations
    return data, saved.get("fingerprint")
