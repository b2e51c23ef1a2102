"""`ImplicitFilter(carry_covariance=True)`: a Gaussian sum filter, moved by implicit sampling.

For each observation:

1. Take each Gaussian of the mixture as the prior of a window's first state.
2. Minimise F over that state and the path, and seek further minima, as for any parent.
3. Give each distinct minimum a Gaussian for its last state (`implicit/moments.py`), and as its
   weight that of its parent times Laplace's estimate of its mass.
4. Merge those into at most `particles` Gaussians (`gaussian_mixture.py`).
"""

import math

import torch
from torch import Tensor

from torchpf.implicit.cost.start import Start, prior_start
from torchpf.implicit.cost.window import WindowCost
from torchpf.implicit.free_runs import free_runs, normals_for
from torchpf.implicit.maps import Map, QuadraticMap
from torchpf.implicit.minima import log_masses
from torchpf.implicit.moments import Moments, sampled_moments
from torchpf.implicit.precautions import with_precautions
from torchpf.implicit.search import Search
from torchpf.methods.base import Capabilities
from torchpf.methods.context import Analysis, Context
from torchpf.methods.windowed.gaussian_mixture import GaussianMixture, reduced
from torchpf.methods.windowed.sampler import search_diagnostics
from torchpf.numerics.linalg.truncation import joined
from torchpf.numerics.random import RandomStream
from torchpf.numerics.weights import normalize
from torchpf.optimize.minimizer import Minimum, indices
from torchpf.statespace.data.readings import Reading
from torchpf.statespace.model import StateSpaceModel
from torchpf.support.memory import check_fits

FEWEST_SAMPLES = 8
NEGLIGIBLE = 1e-6  # a minimum with less than this share of the weight is left out
CAPABILITIES = Capabilities(needs_derivatives=True, differentiable=False)
REMEDIES = {
    "convergence": "a minimizer with more max_iterations",
    "modes": "more particles",
    "nonlinearity": "carry_covariance=False with many particles, whose weights correct for that",
}


def check_settings(boost: int, map: Map, simplified: bool, kernel: float) -> None:
    if boost < FEWEST_SAMPLES or boost % 2:
        raise ValueError(
            f"carry_covariance draws its samples in pairs, so boost must be even and at least "
            f"{FEWEST_SAMPLES}, got {boost}. Try 16"
        )
    if simplified or kernel or not isinstance(map, QuadraticMap):
        raise ValueError(
            "carry_covariance samples the whole window from the Gaussian at each minimum, so leave "
            "out simplified, kernel and map"
        )


def carried_size(model: StateSpaceModel, steps: int) -> int:
    """About how many numbers a parent's covariance and its derivatives take, at full rank."""
    dim = model.dynamics.state_dim
    return 8 * dim * (dim + steps * model.dynamics.noise_dim)


def empty_mixture(context: Context) -> GaussianMixture:
    """The state before the first window, which starts from the model's prior itself."""
    return GaussianMixture(*context.like.new_zeros(3, 0))


def parents_of(
    context: Context, state: GaussianMixture, reading: Reading, count: int
) -> tuple[Start, Tensor]:
    """The first states of the E x P problems, and their log-weights `(E, P)`."""
    if reading.number > 0:
        start = Start(state.means.flatten(0, -2), state.rows.flatten(0, -3).mT)
        return start, state.log_weights.reshape(-1, count)
    start = prior_start(context.model.prior, context.stream.child("prior"), context.batch)
    log_weights = start.centre.new_full((len(start.centre), count), -math.inf)
    log_weights[:, 0] = 0
    return start.select(indices(torch.ones_like(log_weights)) // count), log_weights


@torch.no_grad()
def update(
    context: Context,
    cost: WindowCost,
    log_weights: Tensor,
    search: Search,
    explore: bool,
    boost: int,
    position: int,
) -> tuple[GaussianMixture, Analysis]:
    """Steps 2 to 4, for the `cost` of parents with the `log_weights` `(E, P)`."""
    stream, (experiments, count) = context.stream.child("implicit").at(position), log_weights.shape
    dim, unused = cost.start.centre.shape[-1], log_weights == -math.inf
    unused[:, 0] = False
    numbers = 4 * log_weights.numel() * dim * cost.size
    check_fits(f"carrying the covariance of {dim:,} variables", numbers, context.like, "Use LETKF.")

    def find_minima(with_pilots: bool) -> list[Minimum]:
        runs = free_runs(cost, log_weights, 0, stream) if with_pilots else None
        return search.run(cost, stream, runs, unused)

    minima = with_precautions(find_minima, explore and not cost.is_quadratic())
    masses = log_masses(cost, minima)
    found, used = _moments_of_minima(context, cost, minima, masses, log_weights, boost, stream)
    parents = log_weights.repeat_interleave(len(minima), -1)
    posterior, log_likelihood = normalize((parents + found.log_evidence).where(used, -math.inf))
    weights = posterior.exp()
    # A minimum that turns out not to be finite must not spoil the sums over the others.
    means = found.mean.where(weights[..., None] > 0, 0)
    rows = found.rows.where(weights[..., None, None] > 0, 0)
    mixture, modes = reduced(GaussianMixture(means, rows, posterior), count)

    def average(figures: Tensor) -> Tensor:
        return (weights * figures.reshape(experiments, -1)).nansum(-1)

    broken = (masses.amax(-1).view_as(log_weights) == -math.inf) & ~unused
    diagnostics = search_diagnostics(context, cost, minima, masses) | {
        "iterations": average(torch.stack([each.iterations for each in minima], -1)),
        "converged": average(torch.stack([each.converged for each in minima], -1)),
        "modes": modes,
        "nonlinearity": average(found.nonlinearity),
        "rounding": average(found.rounding),
        "lost": found.lost.sum(-1) + broken.sum(-1),
    }
    mean, variance = mixture.moments()
    labels = indices(log_weights.new_ones(log_weights.numel() * boost // 2)).view(-1, boost // 2)
    noise = _normals(stream.child("particles"), labels, mixture.rows.shape[-2]).to(mean.dtype)
    particles, particle_weights = mixture.draws(noise.unflatten(0, log_weights.shape))

    def batched(tensor: Tensor) -> Tensor:
        return tensor.reshape((*context.batch, *tensor.shape[1:]))

    analysis = Analysis(
        mean=batched(mean),
        variance=batched(variance),
        log_likelihood=batched(log_likelihood),
        particles=batched(context.model.dynamics.put_within_bounds(particles)),
        log_weights=batched(particle_weights),
        diagnostics={name: each.reshape(context.batch) for name, each in diagnostics.items()},
    )
    if context.keep_path:
        path = (weights[..., None, None] * found.path).nansum(1)
        analysis.path_mean = batched(torch.cat([path[:, :-1], mean[:, None]], 1))
    return GaussianMixture(*map(batched, mixture)), analysis


def _moments_of_minima(
    context: Context,
    cost: WindowCost,
    minima: list[Minimum],
    masses: Tensor,
    log_weights: Tensor,
    boost: int,
    stream: RandomStream,
) -> tuple[Moments, Tensor]:
    """Moments with the leading axes `(E, P K)`, for the K `minima`, and a mask of those in use."""
    shares = normalize((log_weights.reshape(-1, 1) + masses).view(len(log_weights), -1))[0]
    used = shares > math.log(NEGLIGIBLE)
    wanted = used.view(-1, len(minima)).clone()
    wanted[0, 0] |= ~used.any()  # if every experiment has failed, one still gives the shapes
    pairs = torch.arange(boost // 2, device=used.device)
    numbers = cost.footprint().value * boost + cost.size * min(cost.start.centre.shape[-1], 128)
    pieces, slots = [], []
    for number, minimum in enumerate(minima):
        if not wanted[:, number].any():
            continue
        chosen = indices(wanted[:, number])
        for part, problems in cost.select(chosen).chunks(chosen, numbers):
            # Two streams, so that the rank of one experiment does not shift another's noise.
            own, labels = stream.child("samples").at(number), problems[:, None] * len(pairs) + pairs
            first = _normals(own.child("start"), labels, cost.start.size)
            noise = torch.cat([first, _normals(own, labels, cost.size - cost.start.size)], -1)
            noise = noise.to(masses.dtype)
            pieces.append(sampled_moments(part, minimum.select(problems), noise, context.keep_path))
            slots.append(problems * len(minima) + number)

    def spread_out(parts: tuple[Tensor, ...]) -> Tensor:
        values = joined(parts) if parts[0].ndim == 3 else torch.cat(parts)
        table = values.new_zeros(used.numel(), *values.shape[1:])
        return table.index_copy_(0, torch.cat(slots), values).unflatten(0, used.shape)

    found = Moments._make(map(spread_out, zip(*pieces, strict=True)))
    return found, used & (found.mean + found.rows.sum(-2)).isfinite().all(-1)


def _normals(stream: RandomStream, labels: Tensor, size: int) -> Tensor:
    """`normals_for`, also where there are no variables."""
    return normals_for(stream, labels, size) if size else labels.new_zeros(*labels.shape, 0).float()
