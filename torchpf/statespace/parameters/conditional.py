"""The prior of a state, given other values of the parameters for each experiment or particle."""

import math

import torch
from torch import Tensor

from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import Moment
from torchpf.statespace.parameters.extended import draw_start
from torchpf.statespace.parameters.substitution import Substitution
from torchpf.statespace.parameters.usage import CannotBatch
from torchpf.statespace.priors import Gaussian, Prior


class ConditionalPrior(Prior):
    """`inner`, with `values` `(*batch, 1 or M, q)` in the place of the estimated tensors."""

    def __init__(self, inner: Prior, substitution: Substitution, values: Tensor) -> None:
        super().__init__()
        self.inner, self.substitution, self.values, self.dim = (
            inner,
            substitution,
            values,
            inner.dim,
        )

    def sample(self, stream: RandomStream, shape: tuple[int, ...]) -> Tensor:
        values = self.values
        if values.shape[:-2] != shape[:-1] or values.shape[-2] not in (1, shape[-1]):
            values = values.flatten(0, -2)[0]  # a trial call, outside the run
        when = Moment(torch.zeros((), dtype=torch.long, device=stream.device), parameters=values)
        rows = self.substitution.extended(values.new_zeros(*shape, self.dim), when)
        with stream.as_global_generator(0):
            return self.substitution(draw_start, self.inner, rows, when.step)

    def as_gaussian(self, stream: RandomStream) -> Gaussian:
        raise CannotBatch("the experiments of a batch must share the covariance of their prior")

    def of_experiments(self, batch: tuple[int, ...], rows: slice) -> "ConditionalPrior":
        values = self.values.reshape(math.prod(batch), *self.values.shape[-2:])
        return ConditionalPrior(self.inner, self.substitution, values[rows])
