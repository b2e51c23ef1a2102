"""Reading a saved posterior or maximum."""

import dataclasses
from typing import Any

from torchpf.results import datasets
from torchpf.results.inference import chain_datasets
from torchpf.results.inference.maximum import Maximum
from torchpf.results.inference.posterior import Posterior
from torchpf.support.files import PathLike, read_any_archive

KINDS: dict[str, Any] = {"posterior": Posterior, "maximum": Maximum}


def load(path: PathLike) -> Any:
    """The `Posterior` or `Maximum` that `save` wrote, on the CPU. It runs no code from the file."""
    if datasets.recognises(path):
        kind, fields = "posterior", chain_datasets.read(path)
    else:
        kind, fields = read_any_archive(path, list(KINDS))
    if "intervals" in fields:
        fields["intervals"] = {name: tuple(ends) for name, ends in fields["intervals"].items()}
    known = {field.name for field in dataclasses.fields(KINDS[kind])}
    return KINDS[kind](**{name: value for name, value in fields.items() if name in known})
