"""What the parts of a model do to given states, in a form that another processor can check.

Every probe is a single step, from states that are saved with it and with noise that is the same
everywhere. Each state is also given with its last bits changed, which measures how much the model
amplifies rounding.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpf.numerics.random import RandomStream
from torchpf.run.identity.checksums import Checksums, checksums, fixed_numbers, tolerance
from torchpf.statespace.data.moments import When
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.additive import AdditiveObservation
from torchpf.statespace.observations import Observations
from torchpf.statespace.priors import DistributionPrior, batch_of
from torchpf.support.modules import common_format, evaluating

JITTER = 4  # the perturbation of the inputs, in units of the machine epsilon
MARGIN = 16  # outputs may differ by this many times the effect of that perturbation
CALL_NUMBERS, CALL_STEPS = 2**17, 2**14  # the most in one call that is batched over steps


class Prober:
    """The probes of one model. Each gives `Checksums`, with the `tolerance` that they need."""

    def __init__(self, model: StateSpaceModel, observations: Observations) -> None:
        self.model, self.steps = model, observations.steps
        self.dtype, self.device = common_format(model)
        values = observations.values.detach()
        self.values = values[(0,) * (values.ndim - 2)]  # (T, k), of the first experiment
        inputs, like = observations.inputs, torch.zeros((), dtype=self.dtype, device=self.device)
        self._inputs = (
            None if inputs is None else inputs.detach()[(0,) * (inputs.ndim - 2)].to(like)
        )

    def _moment(self, step: Tensor, observed: bool = False) -> When:
        """The step, with the first experiment's inputs and parameters."""
        if self._inputs is None:
            return self.model.trial_moment(step, None)
        row = (step - int(observed)).clamp(0, len(self._inputs) - 1)
        return self.model.trial_moment(step, self._inputs.index_select(0, row[None])[0])

    def draws(self) -> Tensor:
        """States `(n, d)` from the prior."""
        with watching(self.model):
            return self._sample(_FixedStream(self.dtype, self.device))

    def prior(self) -> Checksums | None:
        """None if the prior draws from torch's generator, which differs between devices."""
        streams = [_FixedStream(self.dtype, self.device, perturbed) for perturbed in (False, True)]
        with watching(self.model) as watch:
            draws = torch.stack([self._sample(each) for each in streams])
        return None if streams[0].used_generator or watch.drew else _checksums_of(draws, watch)

    def distribution_draws(self) -> list[Tensor]:
        """States from each of the torch distributions in the prior, for `densities`."""
        with watching(self.model):
            stream = RandomStream(0, self.dtype, self.device)
            sizes = [(part, max(2, min(16, 2**14 // part.dim))) for part in self._distributions()]
            return [part.sample(stream, (size,)).cpu() for part, size in sizes]

    def densities(self, draws: list[Tensor]) -> Checksums:
        with watching(self.model) as watch:
            pairs = zip(self._distributions(), draws, strict=True)
            values = [part.log_prob(self._paired(states)) for part, states in pairs]
            return _checksums_of(
                torch.cat(values, 1)[..., None], watch, sum(x.shape[1] for x in draws)
            )

    def dynamics(self, states: Tensor, steps: Sequence[int], batched: bool = False) -> Checksums:
        """One step from `states` `(n, d)` at each of the `steps`."""
        dynamics, rows = self.model.dynamics, self._paired(states).flatten(0, 1)
        noise = fixed_numbers(len(states), dynamics.noise_dim).to(rows).repeat(2, 1)

        def move(step: Tensor) -> Tensor:
            return dynamics.advance(rows.clone(), noise, self._moment(step))

        with watching(self.model) as watch:
            moved = self._map_rows(move, [_as_tensor(steps).to(self.device)], batched)
        if not (watch.drew or dynamics.random):
            return _checksums_of(moved, watch)
        return _checksums_of(moved[[0, 0]], watch) | {"generators": self.generators()}

    def observation(
        self, states: Tensor, numbers: Sequence[int], batched: bool = False
    ) -> Checksums:
        """The likelihoods and readings of `states` `(n, d)` at the observations `numbers`."""
        law, rows = self.model.observation, self._paired(states).flatten(0, 1)
        rows = self.model.dynamics.put_within_bounds(rows)
        steps = self.steps[_as_tensor(numbers)].to(self.device)
        values = self.values[_as_tensor(numbers)].to(rows)

        def read(step: Tensor) -> Tensor:
            assert isinstance(law, AdditiveObservation)
            return law.expected_values(rows.clone(), self._moment(step, observed=True))

        if isinstance(law, AdditiveObservation) and batched:  # its errors are alike at all steps
            with watching(self.model) as watch:
                seen = self._map_rows(read, [steps], True)
            return _checksums_of(seen, watch)

        def evaluate(step: Tensor, observed: Tensor) -> Tensor:
            density = law.log_prob(rows.clone(), observed[None], self._moment(step, observed=True))[
                :, None
            ]
            if isinstance(law, AdditiveObservation):
                return torch.cat([density, read(step)], -1)
            return density

        with watching(self.model) as watch:
            outputs = self._map_rows(evaluate, [steps, values], batched)
        # A log-density is a difference of terms, which for a count y are as large as y log y.
        counts = values.where(values.frac() == 0, 0).abs()
        terms = torch.zeros_like(outputs[0])
        terms[:, 0] = (1 + counts * counts.log1p()).sum(-1).repeat_interleave(len(states))
        return _checksums_of(outputs, watch, terms)

    def generators(self) -> list[Any]:
        """The device, library versions and first draws, which decide a random step's numbers."""
        with watching(self.model):
            draws = [
                float(torch.rand((), dtype=torch.float32, device=self.device)),
                np.random.rand(),
            ]
        return [self.device.type, str(torch.__version__), np.__version__, *draws]

    def _distributions(self) -> list[DistributionPrior]:
        return [each for each in self.model.prior.modules() if isinstance(each, DistributionPrior)]

    def _sample(self, stream: RandomStream) -> Tensor:
        prior = self.model.prior
        return prior.shuffled(stream, (*batch_of(prior), 2)).flatten(0, -2)

    def _paired(self, states: Tensor) -> Tensor:
        """`(2, n, d)`: the states, and the same with other last bits. Counts stay whole."""
        states = states.to(self.device, self.dtype)
        return torch.stack([states, states.where(states.frac() == 0, _perturbed(states))])

    def _map_rows(
        self, call: Callable[..., Tensor], arguments: list[Tensor], batched: bool
    ) -> Tensor:
        """`call`, which gives `(2 n, m)`, for each row of the `arguments`: `(2, rows n, m)`."""
        if not batched:
            outputs = [call(*each)[None] for each in zip(*arguments, strict=True)]
        else:
            width = max(self.model.dynamics.state_dim, self.values.shape[-1])
            size, outputs = max(2, min(CALL_STEPS, CALL_NUMBERS // width)), []
            for parts in zip(*(each.split(size) for each in arguments), strict=True):
                outputs.append(torch.vmap(call)(*parts))
                if len(outputs[0]) > 1 and outputs[0].stride(0) == 0:  # it ignores the step
                    outputs = [outputs[0][:1]]
                    break
        return torch.cat(outputs).unflatten(1, (2, -1)).transpose(0, 1).flatten(1, 2)


class Watch(TorchFunctionMode):
    """Notes the coarsest floating type that is computed in, and any use of a global generator."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtypes, self.drew = {dtype}, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        if isinstance(output, Tensor):
            self.dtypes.add(output.dtype)
        return output


@contextlib.contextmanager
def watching(model: StateSpaceModel) -> Iterator[Watch]:
    """Run the model with seeded global generators, which are put back afterwards."""
    dtype, device = common_format(model)
    devices, numpy_state = [device] if device.type == "cuda" else [], np.random.get_state()

    def positions() -> list[Any]:
        states = [torch.get_rng_state(), *map(torch.cuda.get_rng_state, devices)]
        _, key, *rest = np.random.get_state()
        return [*(each.numpy().tobytes() for each in states), np.asarray(key).tobytes(), *rest]

    with torch.random.fork_rng(devices), torch.no_grad(), evaluating(model):
        try:
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            for each in devices:
                with torch.cuda.device(each):
                    torch.cuda.manual_seed(0)
            before = positions()
            with Watch(dtype) as watch, np.errstate(all="ignore"):
                yield watch
            watch.drew = positions() != before
        finally:
            np.random.set_state(numpy_state)


def _as_tensor(integers: Sequence[int]) -> Tensor:
    if isinstance(integers, range):
        return torch.arange(integers.start, integers.stop, integers.step, device="cpu")
    return torch.tensor(integers, device="cpu")


def _perturbed(values: Tensor) -> Tensor:
    shift = JITTER * torch.finfo(values.dtype).eps * fixed_numbers(*values.shape).flip(-1)
    return values * (1 + shift).to(values)


def _checksums_of(pair: Tensor, watch: Watch, terms: Tensor | float = 0.0) -> Checksums:
    """`pair` `(2, n, m)` holds the outputs for the exact inputs and for the perturbed ones."""

    def with_typical(sizes: Tensor) -> Tensor:  # one row's may be small by chance
        sizes = sizes.abs().nan_to_num(0.0, 0.0, 0.0)
        return sizes + sizes[:: 1 + len(sizes) // 256].neg().median(0).values.neg()

    exact, perturbed = pair.double()
    sums = checksums(exact, with_typical(exact) + terms, MARGIN * with_typical(perturbed - exact))
    return sums | {"tolerance": max(map(tolerance, watch.dtypes))}


class _FixedStream(RandomStream):
    """The same numbers under every name and at every position, on every processor."""

    def __init__(self, dtype: torch.dtype, device: torch.device, perturbed: bool = False) -> None:
        super().__init__(0, dtype, device)
        self.perturbed, self.used_generator = perturbed, False

    def at(self, name: str | int) -> RandomStream:
        return self

    def normal(self, position: int, shape: Sequence[int], offset: int = 0) -> Tensor:
        numbers = fixed_numbers(math.prod(shape)).to(self.device, self.dtype)
        return (_perturbed(numbers) if self.perturbed else numbers).view(tuple(shape))

    def uniform(self, position: int, shape: Sequence[int]) -> Tensor:
        return (fixed_numbers(*shape).abs() - 0.5).to(self.device)

    def steps(self, start: int, stop: int, elements: Tensor) -> Tensor:
        return self.normal(0, (stop - start, len(elements)))

    def as_global_generator(self, position: int) -> Any:
        self.used_generator = True
        return super().as_global_generator(position)
