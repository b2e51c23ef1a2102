"""Lorenz's (1996) model of a quantity that is advected, damped and forced on a latitude circle."""

from torch import Tensor


def lorenz96_drift(state: Tensor, forcing: float | Tensor = 8.0) -> Tensor:
    """The time derivative of states `(..., d)`, whose components lie on a ring."""
    return (state.roll(-1, -1) - state.roll(2, -1)) * state.roll(1, -1) - state + forcing
