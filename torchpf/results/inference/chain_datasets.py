"""A posterior as xarray datasets, and as a netCDF file in the groups that ArviZ reads."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpf.results.datasets import with_checksums
from torchpf.support.extras import library
from torchpf.support.files import FORMAT, PathLike, check_format, replacing

if TYPE_CHECKING:
    import xarray

STATISTICS = {"log_likelihood": "log_likelihood_estimate", "accepted": "accepted"}


def samples_dataset(tensors: dict[str, Tensor]) -> "xarray.Dataset":
    """From tensors `(chains, draws, *shape)`."""
    variables = {}
    for name, tensor in tensors.items():
        axes = ("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(tensor.ndim - 2)))
        variables[name] = axes, tensor.numpy(force=True).copy()
    dataset = library("xarray").Dataset(variables)
    return dataset.assign_coords({axis: np.arange(size) for axis, size in dataset.sizes.items()})


def write(path: PathLike, fields: dict[str, Any]) -> None:
    library("netCDF4")
    groups = {
        "posterior": samples_dataset(fields["samples"]),
        "sample_stats": samples_dataset({name: fields[key] for key, name in STATISTICS.items()}),
    }
    attributes = {"torchpf": "posterior", "format": FORMAT, "seed": str(fields["seed"])}
    attributes |= {name: fields[name] for name in ("likelihood_sd", "seconds")}
    with replacing(path) as scratch:
        library("xarray").Dataset(attrs=attributes).to_netcdf(scratch, engine="netcdf4")
        for group, each in groups.items():
            each.to_netcdf(
                scratch, "a", group=group, engine="netcdf4", encoding=with_checksums(each)
            )


def read(path: PathLike) -> dict[str, Any]:
    library("netCDF4")

    def opened(group: str | None) -> Any:
        try:
            return library("xarray").load_dataset(path, group=group, engine="netcdf4")
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{path} is cut short or damaged") from error

    def tensors(group: str) -> dict[str, Tensor]:
        return {name: torch.tensor(x.values) for name, x in opened(group).data_vars.items()}

    if (attributes := opened(None).attrs).get("torchpf") != "posterior":
        raise ValueError(f"{path} is not a torchpf posterior")
    check_format(path, attributes.get("format"), "posterior")
    statistics = tensors("sample_stats")
    fields: dict[str, Any] = {key: statistics[name] for key, name in STATISTICS.items()}
    fields |= {name: float(attributes[name]) for name in ("likelihood_sd", "seconds")}
    return fields | {"samples": tensors("posterior"), "seed": int(attributes["seed"])}
