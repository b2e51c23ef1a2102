"""R-hat and the effective number of draws, by the ranks of split chains.

So heavy tails do them no harm. They are the r_hat and ess_bulk of ArviZ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Convergence(NamedTuple):
    r_hat: float
    effective_draws: float


def convergence_of(draws: Tensor) -> Convergence:
    """Of one number's draws `(chains, N)`. Too few, or constant ones, count as the worst."""
    draws, half = draws.detach().cpu().double(), draws.shape[1] // 2
    if half < 2 or (draws == draws[0, 0]).all():
        return Convergence(math.inf, 0.0)
    halves = torch.cat([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(halves), _normal_scores((halves - halves.quantile(0.5)).abs())
    r_hat = torch.stack([_r_hat(bulk), _r_hat(tails)]).nan_to_num(1.0, math.inf).max()
    return Convergence(float(r_hat), _effective_draws(bulk))


def _normal_scores(draws: Tensor) -> Tensor:
    ordered, flat = draws.flatten().sort().values, draws.contiguous()
    ranks = torch.searchsorted(ordered, flat) + torch.searchsorted(ordered, flat, right=True) + 1
    return torch.special.ndtri((ranks.double() / 2 - 0.375) / (len(ordered) + 0.25))


def _total_variance(chains: Tensor) -> Tensor:
    return chains.var(1, correction=0).mean() + chains.mean(1).var()


def _r_hat(chains: Tensor) -> Tensor:
    return (_total_variance(chains) / chains.var(1).mean()).sqrt()


def _effective_draws(chains: Tensor) -> float:
    """The correlations are summed in pairs of lags while those stay positive and fall (Geyer)."""
    length = chains.shape[1]
    spectrum = torch.fft.rfft(chains - chains.mean(1, keepdim=True), 2 * length).abs().square()
    covariances = torch.fft.irfft(spectrum.mean(0))[:length] / length
    correlations = 1 - (chains.var(1).mean() - covariances) / _total_variance(chains)
    correlations[0] = 1
    pairs = correlations[: length - length % 2].view(-1, 2).sum(1)
    time = 2 * float(pairs.cummin(0).values.clamp_min(0).sum()) - 1
    return chains.numel() / max(time, 1 / math.log10(chains.numel()))
