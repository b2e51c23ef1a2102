"""What `forecast` returns."""

import dataclasses

import numpy as np
from torch import Tensor


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast:
    """The law of the state at T later steps.

    Attributes:
        mean, variance: `(*batch, T, d)`.
        quantiles: `(Q, *batch, T, d)`, at the Q `levels`.
        particles, log_weights: the ensemble `(*batch, M, d)` at the last step, and `(*batch, M)`.
        particle_history, log_weight_history: the same at all T steps, with `keep=("particles",)`.
        state_names: of the d components, if the model has names.
        times: T labels, such as dates, for tables and plots.
        at: `(T,)`, the model times of a forecast that fits no grid, in float64 on the CPU.
    """

    steps: Tensor
    mean: Tensor
    variance: Tensor
    levels: tuple[float, ...]
    quantiles: Tensor
    particles: Tensor
    log_weights: Tensor
    seed: int
    particle_history: Tensor | None = None
    log_weight_history: Tensor | None = None
    state_names: tuple[str, ...] | None = None
    times: np.ndarray | None = None
    at: Tensor | None = None

    def __repr__(self) -> str:
        span = f"steps {int(self.steps[0])} to {int(self.steps[-1])}"
        if self.at is not None:
            span = f"at {float(self.at[0]):g} to {float(self.at[-1]):g}"
        levels = ", ".join(f"{level:g}" for level in self.levels)
        return f"Forecast(shape={tuple(self.mean.shape)}, {span}, quantiles at {levels})"
