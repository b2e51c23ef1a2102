"""The values of parameters that differ between the experiments of a batch."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpf.support.modules import Part, with_buffer


class ParameterTable(Part):
    """Holds each tensor `(*batch, *shape)` as `of_<key>`, with underscores for dots.

    Attributes:
        spreads: the places of those that are variances or scales.
    """

    def __init__(self, values: Mapping[str, Any], batch: tuple[int, ...]) -> None:
        super().__init__()
        self.batch, self.names = batch, tuple(f"of_{key.replace('.', '_')}" for key in values)
        self.spreads: tuple[int, ...] = ()
        for name, value in zip(self.names, values.values(), strict=True):
            self.hold(name, value)

    def tensors(self) -> list[Tensor]:
        return [getattr(self, name) for name in self.names]

    def positive(self) -> list[Tensor]:
        return [self.tensors()[place] for place in self.spreads]

    def columns(self, batch: tuple[int, ...]) -> Tensor:
        """All the values of each experiment, side by side: `(*batch, 1, q)`."""
        if self.batch != batch[len(batch) - len(self.batch) :]:
            raise ValueError(
                f"by_experiment has values for a batch of {self.batch}, not of {batch}"
            )
        flat = [each.reshape(*self.batch, 1, -1) for each in self.tensors()]
        return torch.cat(flat, -1).expand(*batch, 1, -1).contiguous()

    def of_experiments(self, batch: tuple[int, ...], rows: slice) -> "ParameterTable":
        """The table for these rows of the flattened batch."""
        self.columns(batch)  # checks the batch
        twin = self
        for name, tensor in zip(self.names, self.tensors(), strict=True):
            shape = tensor.shape[len(self.batch) :]
            own = tensor.expand((*batch, *shape)).reshape(math.prod(batch), *shape)[rows]
            twin = with_buffer(twin, name, own)
        twin.batch = (len(own),)
        return twin
