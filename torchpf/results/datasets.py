"""A result's fields as an xarray dataset, and as a netCDF file."""

import collections
import itertools
import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpf.results.gridded import off_grid, onto_grid
from torchpf.results.labels import are_chosen, batch_axes
from torchpf.support.extras import library
from torchpf.support.files import FORMAT, PathLike, check_format, replacing

if TYPE_CHECKING:
    import xarray

KINDS = ("result", "forecast")
SUFFIXES = (".nc", ".nc4", ".cdf")
AXES = {  # after those of the batch
    "mean": ("time", "component"),
    "variance": ("time", "component"),
    "smoothed_mean": ("time", "component"),
    "smoothed_variance": ("time", "component"),
    "ess": ("time",),
    "error": ("time",),
    "log_likelihood": (),
    "log_likelihood_terms": ("time",),
    "failed": (),
    "particles": ("particle", "component"),
    "log_weights": ("particle",),
    "covariance_factor": ("component", "factor"),
    "path_mean": ("path_step", "component"),
    "paths": ("path", "time", "component"),
    "particle_history": ("time", "particle", "component"),
    "log_weight_history": ("time", "particle"),
    "observed": ("time", "observed"),
    "predicted": ("time", "observed"),
    "predicted_variance": ("time", "observed"),
    "departures": ("time", "observed"),
    "rejected": ("time", "observed"),
}
SHARED_AXES = {"at": ("time",), "period": ("observed",), "bounds": ("side", "component")}
# The coordinates that hold names, with their axes and fields.
NAMES = {
    "observed": ("observed", "names"),
    "component": ("component", "state_names"),
    "input": ("input", "input_names"),
    "component_name": ("component", "state_names"),
}
OBSERVED_VALUES = "observed_values"  # the field `observed`, as an axis has that name


def to_dataset(fields: dict[str, Any]) -> "xarray.Dataset":
    """Of a result's fields, or of a forecast's, which lacks some and has quantiles."""
    fields, rank = collections.defaultdict(lambda: None, fields), fields["mean"].ndim - 2
    batch = batch_axes(rank)
    variables: dict[str, Any] = {
        name: ((*batch, *axes), _array(fields[name]))
        for name, axes in AXES.items()
        if fields[name] is not None
    }
    for name, shared in SHARED_AXES.items():
        if fields[name] is not None:
            variables[name] = (shared, _array(fields[name]))
    if "observed" in variables:
        variables[OBSERVED_VALUES] = variables.pop("observed")
    for name, series in (fields["diagnostics"] or {}).items():
        key = _variable_name(name, variables)
        axes = (*batch, "time", *(f"{key}_axis_{axis}" for axis in range(series.ndim - rank - 1)))
        attributes: dict[str, Any] = {"role": "diagnostic", "long_name": name}
        variables[key] = (axes[: series.ndim], _array(series), attributes)
    steps, times = _array(fields["steps"]), fields["times"]
    if times is not None and times.dtype.kind == "O":
        times = times.astype(str)
    coordinates: dict[str, Any] = {
        "time": ("time", steps, {"role": "step"}) if times is None else times,
        "step": ("time", steps),
    }
    # Components that are only numbered, before some named parameters, are selected by position.
    components = "component" if are_chosen(fields["state_names"]) else "component_name"
    for name in "observed", "input", components:
        axis, field = NAMES[name]
        if fields[field] is not None:
            coordinates[name] = (axis, list(fields[field]))
    if fields["bounds"] is not None:
        coordinates["side"] = ["low", "high"]
    attributes = {"torchpf": "result", "format": FORMAT, "seed": str(fields["seed"])}
    if fields["quantiles"] is not None:
        variables["quantiles"] = ("quantile", *batch, *AXES["mean"]), _array(fields["quantiles"])
        coordinates["quantile"], attributes["torchpf"] = list(fields["levels"]), "forecast"
    if fields["seconds"] is not None:
        attributes["seconds"] = fields["seconds"]
    dataset = library("xarray").Dataset(variables, coordinates, attributes)
    return dataset if fields["grid"] is None else onto_grid(dataset, fields["grid"])


def write(path: PathLike, fields: dict[str, Any]) -> None:
    library("netCDF4")
    dataset = to_dataset(fields)
    with replacing(path) as scratch:
        dataset.to_netcdf(scratch, engine="netcdf4", encoding=with_checksums(dataset))


def with_checksums(dataset: "xarray.Dataset") -> dict[Any, Any]:
    """The encoding by which a damaged number is noticed."""
    return {
        name: variable.encoding | {"fletcher32": True}
        for name, variable in dataset.variables.items()
        if variable.ndim and variable.size and variable.dtype.kind in "biuf"
    }


def recognises(path: PathLike) -> bool:
    """Whether the file starts with the signature of netCDF or HDF5."""
    with open(path, "rb") as file:
        return file.read(4).startswith((b"\x89HDF", b"CDF"))


def read(path: PathLike) -> tuple[str, dict[str, Any]]:
    """One of the `KINDS`, and its fields."""
    library("netCDF4")
    try:
        dataset = library("xarray").load_dataset(path, engine="netcdf4")
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short or damaged") from error
    if dataset.attrs.get("torchpf") == "posterior":
        raise ValueError(f"{path} holds a posterior, which pf.infer.load reads")
    if (kind := dataset.attrs.get("torchpf")) not in KINDS:
        raise ValueError(f"{path} is not a torchpf result; read_observations reads other netCDF")
    check_format(path, dataset.attrs.get("format"))
    dataset, grid = off_grid(dataset, AXES | SHARED_AXES | {"quantiles": AXES["mean"]})
    fields: dict[str, Any] = {"diagnostics": {}, "grid": grid}
    if kind == "forecast":
        fields["levels"] = dataset["quantile"].values.tolist()
    for name, variable in dataset.data_vars.items():
        tensor = torch.from_numpy(np.array(variable.values, order="C"))
        if variable.attrs.get("role") == "diagnostic":
            fields["diagnostics"][variable.attrs.get("long_name", name)] = tensor
        else:
            fields["observed" if name == OBSERVED_VALUES else name] = tensor
    times = np.array(dataset["time"].values)
    if dataset["time"].attrs.get("role") != "step":
        fields["times"] = times.astype(str) if times.dtype.kind == "O" else times
    for name, (_, field) in NAMES.items():
        if name in dataset.coords:
            fields[field] = dataset[name].values.tolist()
    if "seconds" in dataset.attrs:
        fields["seconds"] = float(dataset.attrs["seconds"])
    steps = torch.from_numpy(np.array(dataset["step"].values))
    return kind, fields | {"steps": steps, "seed": int(dataset.attrs["seed"])}


def _variable_name(diagnostic: str, variables: Collection[str]) -> str:
    """A name for a diagnostic that netCDF accepts, and that no field or axis has."""
    name = re.sub(r"\W", "_", diagnostic)
    fields = AXES | SHARED_AXES
    axes = itertools.chain(*fields.values(), ["experiment", "step"])
    taken = {*variables, *fields, *axes, *NAMES, OBSERVED_VALUES}
    while not name or name in taken:
        name += "_"
    return name


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).copy()
