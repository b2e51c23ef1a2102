"""The forcing of a chunk of particles, in the layout of `step_kernels.py`."""

import torch
from torch import Tensor

from torchpf.statespace.data.forcing import Forcing
from torchpf.statespace.step_kernels import with_usual_strides


class StepForcing:
    """It keeps what it has laid out for one chunk, which usually moves again next."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._owners: tuple[tuple[range, int], Tensor] | None = None  # of the chunk that moved last
        self._parameters: tuple[range, Tensor, Tensor] | None = None  # its table, and by row

    def __call__(
        self, chunk: range, rows: int, forcing: Forcing | None
    ) -> tuple[Forcing | None, Tensor | None]:
        """The forcing of the groups in a chunk, and the one of them that each row belongs to."""
        table = None if forcing is None else forcing.parameters
        forcing, size = (None, 0) if forcing is None else forcing.for_rows(chunk, rows)
        if not size:
            return forcing, None
        if self._owners is None or self._owners[0] != (chunk, size):
            first = chunk.start % size
            places = torch.arange(first, first + len(chunk), device=self._device)
            self._owners = (chunk, size), places // size
        owners, known = self._owners[1], self._parameters
        if table is None or forcing is None or forcing.parameters is None:
            return forcing, owners
        if known is None or known[0] != chunk or known[1] is not table:
            columns = forcing.parameters.mT
            if len(chunk) == size * columns.shape[1]:  # whole groups, which need no gather
                columns = columns[..., None].expand(-1, -1, size).flatten(1)
            else:
                columns = columns.gather(1, owners.expand(len(columns), -1))
            known = self._parameters = chunk, table, with_usual_strides(columns)
        grouped = forcing.inputs is not None and forcing.inputs.ndim > 2
        return forcing._replace(parameters=known[2]), owners if grouped else None
