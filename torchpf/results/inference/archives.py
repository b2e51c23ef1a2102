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
    """Read what `Posterior.save` or `Maximum.save` wrote. Loading runs no code from the file.

    Args:
        path: the file.

    Returns:
        The `Posterior` or the `Maximum`, on the CPU.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
        >>> priors = {"noise_cov.variance": torch.distributions.LogNormal(7.0, 1.0)}
        >>> pf.infer.sample(model, record, priors, pf.SIR(100), draws=9, warmup=9).save("draws.pt")
        >>> posterior = pf.infer.load("draws.pt")
    """
    if datasets.recognises(path):
        kind, fields = "posterior", chain_datasets.read(path)
    else:
        kind, fields = read_any_archive(path, list(KINDS))
    if "intervals" in fields:
        fields["intervals"] = {name: tuple(ends) for name, ends in fields["intervals"].items()}
    known = {field.name for field in dataclasses.fields(KINDS[kind])}
    return KINDS[kind](**{name: value for name, value in fields.items() if name in known})
