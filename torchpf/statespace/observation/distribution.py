"""Observations with any law that `torch.distributions` can express."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, VonMises

from torchpf.numerics.angles import short_way
from torchpf.numerics.autodiff import symmetric_jacobian
from torchpf.numerics.linalg.curvature import positive_root
from torchpf.numerics.masks import can_look_at, surely_no_nan
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.moments import (
    When,
    each_step,
    extra_arguments,
    inputs_of,
    step_of,
    with_data,
)
from torchpf.statespace.data.trial_inputs import check_with_inputs
from torchpf.statespace.densities import (
    TolerantCholesky,
    log_density,
    map_law_tensors,
    never_validating,
    parameter_checks,
    surely_valid,
    unvalidated,
    valid_parameters,
)
from torchpf.statespace.functions import (
    NO_GRADIENT,
    as_rows,
    explain_failure,
    for_each_state,
    is_network,
    owner_of,
    private_copy,
)
from torchpf.statespace.observation.base import LOG_TWO_PI, ObservationModel
from torchpf.statespace.observation.operators import Operator, Selection
from torchpf.statespace.space.locations import as_locations
from torchpf.support.memory import check_fits


class DistributionObservation(ObservationModel):
    """Observations with any law of `torch.distributions`, such as counts: y ~ fn(x).

    A state that gives the law an invalid parameter, by its `arg_constraints`, has zero likelihood.
    A missing value is no observation, so its parameters are not checked.

    Single components may be missing if they are independent or jointly normal.

    Args:
        fn: maps states `(..., d)` to a distribution over `(..., k)`.
        with_time: call `fn(x, t)`, where t = step * dt.
        with_inputs: give `fn` the record's inputs `(..., u)` as a last argument.
        locations: where the k values are measured, for localised methods.

    Example:
        >>> counts = pf.DistributionObservation(lambda x: torch.distributions.Poisson(x.exp()))
    """

    dt = 1.0  # set by the model, from its dynamics

    def __init__(
        self,
        fn: Callable[..., Distribution],
        *,
        with_time: bool = False,
        with_inputs: bool | int = False,
        locations: Any = None,
    ) -> None:
        owner = owner_of("fn", fn)
        check_with_inputs(with_inputs)
        super().__init__()
        self.fn, self.with_time, self.with_inputs, self.owner = fn, with_time, with_inputs, owner
        self._is_network = is_network(fn)
        self.placed = None if locations is None else Selection(None, locations)

    def sensors(self) -> Operator | None:
        return getattr(self, "placed", None)  # a model pickled by an earlier release lacks it

    def factors_over_values(self) -> bool:
        return type(self).misfit is DistributionObservation.misfit

    def misfit_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        law, rows = self._law_of_values(state, values, step)
        return _misfit_terms(law, rows, valid_parameters(law)).view(*state.shape[:-1], -1)

    def standard_misfits(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        """Squared Pearson residuals, or 1 where the law has no mean and variance for them."""
        law, rows = self._law_of_values(state, values, step)
        try:
            residuals = short_way(rows - law.mean, self.value_periods(state, step))
            squares = residuals.square() / law.variance
            squares = squares.where(law.variance.isfinite() & ~squares.isnan(), 1)
        except NotImplementedError:
            squares = torch.ones_like(rows)
        return squares.masked_fill(rows.isnan(), 0).view(*state.shape[:-1], -1)

    def _law_of_values(
        self, state: Tensor, values: Tensor, step: When
    ) -> tuple[Distribution, Tensor]:
        """A law of independent values, and those, with the leading axes flattened into one."""
        law = self._law(*self._in_rows(state, step))
        if law.event_shape:
            raise ValueError(
                f"the method needs a likelihood that factors over the values, but fn gives them "
                f"a joint {type(law).__name__}. Use a GaussianObservation for correlated errors, "
                "or else a particle filter"
            )
        return law, as_rows(values.expand(*state.shape[:-1], -1))

    def _law(self, state: Tensor, step: When) -> Distribution:
        time, inputs = extra_arguments(step, state, self.dt, self.with_time, self.with_inputs)
        extras = [] if time is None else [time]
        law = self._call(
            state, *extras, *([] if inputs is None else [for_each_state(inputs, state)])
        )
        if not isinstance(law, Distribution):
            raise TypeError(f"fn must return a torch distribution, got {type(law).__name__}")
        while isinstance(law, Independent):
            law = law.base_dist
        shape = tuple(law.batch_shape + law.event_shape)
        if len(shape) != state.ndim or shape[:-1] != state.shape[:-1]:
            expected = ", ".join(map(str, (*state.shape[:-1], "k")))
            raise ValueError(f"fn must return a distribution over ({expected}), got one of {shape}")
        return law

    def _call(self, state: Tensor, *extras: Tensor) -> Any:
        if torch.compiler.is_compiling():  # Dynamo switches the validation off by itself
            return self.fn(private_copy(state), *extras)
        with unvalidated():
            try:
                return never_validating(self._construct(state, *extras))
            except RuntimeError as error:
                explain_failure(error, "fn", self._construct, state, *extras, check_dtype=False)
                raise

    def _construct(self, state: Tensor, *extras: Tensor) -> Any:
        try:
            return self.fn(private_copy(state), *extras)
        except torch.linalg.LinAlgError:
            with TolerantCholesky():  # only when needed, since it slows every operation
                return self.fn(private_copy(state), *extras)

    def _in_rows(self, state: Tensor, when: When) -> tuple[Tensor, When]:
        """With the leading axes flattened into one."""
        if self.with_inputs:
            when = with_data(when, inputs=as_rows(for_each_state(inputs_of(when), state)))
        return as_rows(state), when

    def expected_values(self, state: Tensor, step: When) -> Tensor | None:
        if self.with_time and step_of(step).ndim:
            means = list(map(self.expected_values, state.unbind(-2), each_step(step)))
            return None if means[0] is None else torch.stack(means, -2)  # type: ignore[arg-type]
        try:
            mean = self._law(*self._in_rows(state, step)).mean
        except NotImplementedError:
            return None
        return mean.to(state.dtype).reshape(*state.shape[:-1], -1)

    def value_periods(self, state: Tensor, step: When) -> Tensor | None:
        law = self._law(*self._in_rows(state, step))
        return state.new_full((), 2 * math.pi) if isinstance(law, VonMises) else None

    def width(self, state: Tensor, step: When) -> int:
        law = self._law(state, step)
        width = (law.batch_shape + law.event_shape)[-1]
        if (sensors := self.sensors()) is not None:
            as_locations(sensors.locations, width)
        return width

    def assumed_dt(self) -> float | None:
        return self.dt if self.with_time else None

    def misfit(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        if self.with_time and step_of(step).ndim:
            times = zip(state.unbind(-2), values.unbind(-2), each_step(step), strict=True)
            return torch.stack([self.misfit(*each) for each in times], -1)
        if self._is_network and state.ndim > 2:
            rows, when = self._in_rows(state, step)
            observed = values.expand(*state.shape[:-1], -1).flatten(0, -2)
            return self.misfit(rows, observed, when).view(state.shape[:-1])
        law = self._law(state, step)
        valid = None if can_look_at(state) and surely_valid(law) else valid_parameters(law)
        if valid is None or not torch.is_grad_enabled():
            return _observed_misfit(law, values, valid)
        # The double-where trick: a masked NaN still gives a NaN gradient, which would spread to the
        # parameters of `fn`. So the law is made again, with a valid particle for each invalid one.
        usable, observed = (valid[..., None] if law.event_shape else valid), ~values.isnan()
        all_valid = usable.all(-1)
        kept = all_valid | (observed.any(-1) & (usable | ~observed).all(-1))
        chosen = all_valid.flatten().byte().argmax(0, keepdim=True)

        def mended(tensor: Tensor) -> Tensor:
            substitute = as_rows(tensor.detach()).index_select(0, chosen)[0]
            return torch.where(kept[..., None], tensor, substitute)

        if self.with_inputs:
            step = with_data(step, inputs=mended(for_each_state(inputs_of(step), state)))
        law = self._law(mended(state), step)
        if not torch.compiler.is_compiling():  # Dynamo cannot copy a law
            law = _detached_where_invalid(law, valid)
        return _observed_misfit(law, values, valid)

    def log_normalizer(self, values: Tensor) -> Tensor:
        return values.new_zeros(values.shape[:-1])

    def curvature_terms(self, state: Tensor, values: Tensor, step: When) -> Tensor:
        """Terms whose Jacobian is a root of the misfit's Hessian, less its negative eigenvalues."""
        dim = state.shape[-1]
        remedy = "Use RandomMap(scaled=False) with GradientDescent(), which need none."
        check_fits(f"the {dim} x {dim} Hessian of fn", 4 * state.numel() * dim, state, remedy)
        root = positive_root(misfit_derivatives(self, state, values, step)[2])
        return (root @ state[..., None])[..., 0]

    def sample(self, state: Tensor, step: When, stream: RandomStream, position: int) -> Tensor:
        with stream.as_global_generator(position):
            draws = _valid_sample(self._law(*self._in_rows(state, step)), step_of(step))
        return draws.to(state.dtype).reshape(*state.shape[:-1], -1)


def misfit_derivatives(
    observation: ObservationModel, state: Tensor, values: Tensor, step: When
) -> tuple[Tensor, Tensor, Tensor]:
    """The misfit `(...)`, its gradient `(..., d)` and its Hessian `(..., d, d)`, all detached."""
    if torch.compiler.is_compiling():

        def slope_and_misfit(point: Tensor) -> tuple[Tensor, Tensor]:
            misfit, pull = torch.func.vjp(lambda x: observation.misfit(x, values, step), point)[:2]
            return pull(torch.ones_like(misfit))[0], misfit

        slope, pull, misfit = torch.func.vjp(slope_and_misfit, state, has_aux=True)  # type: ignore[misc]
        axes = torch.eye(state.shape[-1], dtype=state.dtype, device=state.device)
        hessian = torch.stack([pull(axis.expand_as(slope))[0] for axis in axes], -2)
        return misfit, slope, hessian.nan_to_num(0, 0, 0)
    with torch.enable_grad():
        point = state.detach().requires_grad_()
        misfit = observation.misfit(point, values, step)
        if not misfit.requires_grad:
            raise ValueError(NO_GRADIENT.format(name="fn"))
        (slope,) = torch.autograd.grad(
            misfit.sum(), point, create_graph=True, materialize_grads=True
        )
        hessian = symmetric_jacobian(slope, point).nan_to_num(0, 0, 0)
    return misfit.detach(), slope.detach(), hessian


def _valid_sample(law: Distribution, step: Tensor) -> Tensor:
    """A draw; an error if a parameter is invalid."""
    try:
        invalid = [name for name, valid in parameter_checks(law) if not valid.all()]
    except RuntimeError:  # under vmap a mask cannot be read, so `simulate` meets an infinite value
        valid = valid_parameters(law)
        assert valid is not None
        return law.sample().where(valid[..., None] if law.event_shape else valid, math.inf)
    if invalid:
        raise ValueError(
            f"no value can be drawn at step {int(step)}, where fn gives the state an invalid "
            f"parameter: {invalid[0]}. Keep it in range, as exp() or clamp() would"
        )
    return law.sample()


def _observed_misfit(law: Distribution, values: Tensor, valid: Tensor | None) -> Tensor:
    """-log p(values) `(...)` of the components that are not missing, where the law is `valid`."""
    terms = _misfit_terms(law, values, valid)
    return terms if law.event_shape else terms.sum(-1)


def _misfit_terms(law: Distribution, values: Tensor, valid: Tensor | None) -> Tensor:
    """The same for each independent component `(..., k)`, or `(...)` if the law is joint."""
    if valid is None and not isinstance(law, MultivariateNormal) and surely_no_nan(values):
        return -log_density(law, values)
    missing = values.isnan()
    absent = missing.all(-1) if law.event_shape else missing
    if isinstance(law, MultivariateNormal):
        terms = _normal_misfit(law, values, missing)
    else:
        if law.event_shape and (missing.any(-1) & ~absent).any():
            raise ValueError(
                f"values has single components missing, which {type(law).__name__} cannot "
                "integrate out. Mark the whole observation as missing"
            )
        terms = -log_density(law, values)
    terms = terms if valid is None else torch.where(valid, terms, math.inf)
    return terms.masked_fill(absent, 0)


def _detached_where_invalid(law: Distribution, valid: Tensor) -> Distribution:
    def detach(tensor: Tensor) -> Tensor:
        if not tensor.requires_grad or tensor.shape[: valid.ndim] != valid.shape:
            return tensor
        mask = valid[(..., *[None] * (tensor.ndim - valid.ndim))]
        return torch.where(mask, tensor, tensor.detach())

    return map_law_tensors(law, detach, {})


def _normal_misfit(law: MultivariateNormal, values: Tensor, missing: Tensor) -> Tensor:
    factor = law.scale_tril.masked_fill(missing[..., None], 0)
    root = torch.linalg.cholesky_ex(factor @ factor.mT + missing.diag_embed()).L
    deviations = (values - law.mean).masked_fill(missing, 0)[..., None]
    whitened = torch.linalg.solve_triangular(root, deviations, upper=False)[..., 0]
    terms = (whitened.square() + LOG_TWO_PI) / 2 + root.diagonal(dim1=-2, dim2=-1).log()
    return terms.masked_fill(missing, 0).sum(-1)
