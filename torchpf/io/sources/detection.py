"""Any source as a `Table`. A file's kind is told from its first bytes, not from its name."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpf.io.sources.arrays import from_array, from_mapping, from_pandas, read_npy, read_npz
from torchpf.io.sources.limits import check_bytes
from torchpf.io.sources.netcdf import from_xarray, read_netcdf
from torchpf.io.sources.text import read_text
from torchpf.io.sources.workbook import read_workbook
from torchpf.io.table import Request, Table, listing

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    b"PAR1": "a Parquet file. Read it with pandas and pass the DataFrame",
    b"MATLAB": "a MATLAB file. Read it with scipy.io and pass the array",
    **dict.fromkeys(
        [b'{"', b"{\n", b"{\r", b"[{", b"[\n", b"[\r"],
        "JSON. Read it with pandas and pass the DataFrame",
    ),
    **dict.fromkeys(
        [b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"],
        "a web page or XML, perhaps from a failed download. Save the table as CSV",
    ),
    **dict.fromkeys(
        [bytes([0x80, protocol]) for protocol in range(2, 6)],
        "a pickle, and loading one could run code. Save the data as CSV, .npy or netCDF",
    ),
}
# What libraries raise on a damaged file: XML a SyntaxError, netCDF a RuntimeError.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    SyntaxError,
    RuntimeError,
)


def load_table(data: Any, request: Request) -> Table:
    # Avoid slow imports: a caller with a pandas or xarray object has already imported the package.
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if isinstance(data, str | os.PathLike):
        return _from_path(Path(data).expanduser(), str(data), request)
    if pandas and isinstance(data, pandas.DataFrame | pandas.Series):
        return from_pandas(data)
    if xarray and isinstance(data, xarray.Dataset | xarray.DataArray):
        return from_xarray(data, f"the {type(data).__name__}", request)
    if isinstance(data, np.ndarray | Tensor | list | tuple):
        return from_array(data, "the array")
    if isinstance(data, Mapping):
        return from_mapping(data, "the mapping")
    if hasattr(data, "read"):
        source = str(getattr(data, "name", "the stream"))
        return _from_content(_read_all(data, source), source, request)
    raise TypeError(
        "path must be a file name, an open file, an array, or a pandas or xarray object, "
        f"got {type(data).__name__}"
    )


def _from_path(path: Path, source: str, request: Request) -> Table:
    if "://" in source:
        raise ValueError(f"{source} is an address. Download the file and pass its path")
    check_bytes(source, path.stat().st_size)
    with path.open("rb") as file:
        return _from_content(_read_all(file, source), source, request)


def _read_all(stream: Any, source: str, verb: str = "is") -> Any:
    pieces, size = [], 0
    while piece := stream.read(2**24):
        pieces.append(piece)
        size += len(piece)
        check_bytes(source, size, verb)
    return piece.join(pieces)


def _from_content(content: bytes | str, source: str, request: Request, depth: int = 0) -> Table:
    if isinstance(content, str):
        return read_text(content, source, request)
    if depth > 2:
        raise ValueError(f"{source} is archives within archives. Unpack it first")
    for magic, kind in REFUSED.items():
        if content.startswith(magic):
            raise ValueError(f"{source} is {kind}")
    try:
        for magic, unpack in COMPRESSED.items():
            if content.startswith(magic):
                inner = _read_all(unpack(io.BytesIO(content)), source, "unpacks to")
                return _from_content(inner, source, request, depth + 1)
        if content.startswith(b"PK\x03\x04"):
            return _from_zip(content, source, request, depth)
        if content.startswith(NETCDF):
            return read_netcdf(content, source, request)
    except DAMAGE as error:
        raise ValueError(f"{source} is damaged or cut short: {error}") from None
    if content.startswith(b"\x93NUMPY"):
        return from_array(read_npy(content, source), source)
    return read_text(content, source, request)


def _from_zip(content: bytes, source: str, request: Request, depth: int) -> Table:
    archive = zipfile.ZipFile(io.BytesIO(content))
    # zipfile never returns more than a member's stated size.
    check_bytes(source, sum(member.file_size for member in archive.infolist()), "unpacks to")
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise ValueError(f"{source} needs a password. Unpack it first")
    names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX/" not in name]
    if "xl/workbook.xml" in names:
        return read_workbook(content, source, request)
    if all(name.endswith(".npy") for name in names):
        return read_npz(archive, source, request)
    if len(names) == 1:
        return _from_content(archive.read(names[0]), source, request, depth + 1)
    raise ValueError(
        f"{source} is not .xlsx, .npz or one zipped table: it holds {listing(names, 5)}. "
        "Unpack it, or save the data as CSV"
    )
