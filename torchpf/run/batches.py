"""A batch too large for memory runs as several parts, which take each observation in turn.

A method's working memory is many times its ensemble, and only one part needs it at a time.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.methods.base import Analysis, Method
from torchpf.results.result import Result
from torchpf.run.assimilation import Assimilation
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Reading
from torchpf.statespace.priors import Gaussian, batch_of
from torchpf.support.errors import AssimilationError
from torchpf.support.memory import device_memory
from torchpf.support.modules import Module, common_format, shallow_copy

SHARE_OF_MEMORY = 0.5

Analysed = list[tuple[Reading, Analysis]]


def part_size(model: StateSpaceModel, method: Method, steps: Sequence[int]) -> int:
    """How many experiments fit in memory at once. It reads sizes only, so that a seed repeats."""
    dtype, device = common_format(model)
    gap = max(stop - start for start, stop in itertools.pairwise([0, *steps]))
    numbers = max(1, method.working_size(model, gap))
    return max(1, int(SHARE_OF_MEMORY * device_memory(device) / (numbers * dtype.itemsize)))


class Parts:
    """The runs that together cover the values `(*batch, T, k)`: nearly always just one."""

    def __init__(
        self,
        whole: Assimilation,
        values: Tensor,
        size: int,
        another: Callable[[StateSpaceModel], Assimilation],
    ) -> None:
        self.batch, self.size = tuple(values.shape[:-2]), size
        self.runs, self.values = [whole], [values]
        if math.prod(self.batch) > size:
            self.runs, self.values = [], list(values.flatten(0, -3).split(size))
            for index in range(len(self.values)):
                rows = slice(index * size, (index + 1) * size)
                run = another(_rows_of(whole.model, self.batch, rows))
                run._stream_name += f" part {index}"
                self.runs.append(run)

    def begin(self, step: int) -> None:
        for run, values in zip(self.runs, self.values, strict=True):
            run._begin(tuple(values.shape[:-2]), values.shape[-1], step)

    def feed(self, number: int, step: int, last: bool) -> list[Analysed]:
        """What each part makes of the observation `number`."""
        done: list[Analysed] = []
        for run, values in zip(self.runs, self.values, strict=False):
            try:
                done.append(run._feed(values[..., number : number + 1, :], step, last))
            except AssimilationError as error:
                if not done and (len(self.runs) == 1 or len(self.batch) == 1):
                    raise
                first = len(done) * self.size
                raise AssimilationError(
                    f"counting from experiment {first} of the flattened batch, {error}"
                ) from None
        return done

    @property
    def count(self) -> int:
        """How many observations have been fed."""
        return self.runs[0]._count

    def analysed(self) -> tuple[int, Tensor | None]:
        """The first step not yet analysed, and each experiment's log-likelihood before it."""
        records = [run._record for run in self.runs]
        terms = [record.series().get("log_likelihood_terms") for record in records]
        sums = [each.sum(-1).reshape(-1) for each in terms if each is not None]
        return max(records[0].steps, default=-1) + 1, torch.cat(sums) if sums else None

    def state_dict(self) -> dict[str, Any]:
        runs = [run.state_dict() for run in self.runs]
        return {"seed": self.runs[0].seed, "size": self.size, "runs": runs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for run, state in zip(self.runs, state_dict["runs"], strict=True):
            run.load_state_dict(state)

    def result(self) -> Result:
        results = [run._result() for run in self.runs]
        if len(results) == 1:
            return results[0]

        def joined(tensors: list[Tensor]) -> Tensor:
            return torch.cat(tensors).unflatten(0, self.batch)

        fields: dict[str, Any] = {
            name: joined([getattr(each, name) for each in results])
            for name, value in vars(results[0]).items()
            if isinstance(value, Tensor) and name != "steps"
        }
        fields["diagnostics"] = {
            name: joined([each.diagnostics[name] for each in results])
            for name in results[0].diagnostics
        }
        return dataclasses.replace(results[0], **fields)


def _rows_of(module: Module, batch: tuple[int, ...], rows: slice) -> Module:
    """A Gaussian prior may have a mean for each experiment, and a part needs its own."""
    if not batch_of(module):
        return module
    twin = shallow_copy(module)
    if isinstance(module, Gaussian):
        twin._parameters.pop("mean", None)
        twin._buffers["mean"] = module.centre(batch).flatten(0, -2)[rows]
    for name, child in module.named_children():
        twin._modules[name] = _rows_of(child, batch, rows)
    return twin
