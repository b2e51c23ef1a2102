"""A boundary current that rounds a cape, turns back and sheds rings, seen by two altimeters.

The set-up follows van Leeuwen (2003, section 4), on an idealised South African coast.
"""

import copy
import math

import torch
from torch import Tensor

from torchpf.models.quasi_geostrophic import QuasiGeostrophic
from torchpf.models.smooth_noise import SmoothFields
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.likelihoods import CauchyObservation, GaussianObservation
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.space.sensors import MovingSensors
from torchpf.support.checks import check_choice, check_integer

KM, DAY = 1e3, 86400.0
WIDTH = 2500 * KM
CORIOLIS, BETA = -7e-5, 2e-11  # at 29 degrees south, where the first Rossby radius is 35 km
BOTTOM_DRAG = 1 / (30 * DAY)

# For each layer, from the top.
DEPTHS = (300.0, 300.0, 400.0, 1000.0, 3000.0)
DENSITIES = (1026.0, 1026.9, 1027.25, 1027.65, 1027.75)
INFLOWS = (8e4, 5e4, 3e4, 1e4, 0.0)  # m^2/s; with the depths, 61 Sv
UNCERTAINTIES = (4000.0, 3000.0, 2000.0, 1000.0, 1000.0)  # m^2/s

CAPE = (0.5, 0.74)  # the centre of its rounded tip, as shares of the width and the height
CAPE_RADIUS = 150 * KM
RETURN_LATITUDE = 0.32
CURRENT_WIDTH, SPONGE_WIDTH, CORRELATION_LENGTH = 100 * KM, 80 * KM, 70 * KM
DAILY_NOISE, SENSOR_ERROR = 0.05, 5000.0

# The distance between tracks, the days in a cycle, and the angle between a track and a meridian.
SATELLITES = ((150 * KM, 10, 28.0), (70 * KM, 35, 14.0))
ALONG_TRACK = 35 * KM


def ocean(
    nx: int = 251,
    ny: int = 140,
    layers: int = 5,
    *,
    errors: str = "cauchy",
    steps_per_day: int = 6,
    spin_up: int = 60,
) -> StateSpaceModel:
    """Return a layered quasi-geostrophic ocean under satellite tracks. Observe it daily.

    The state is the streamfunction in m^2/s, and the top layer is observed. Float32 is accurate
    enough. `model.dynamics.fields(states)` gives maps `(..., layers, ny, nx)`.

    Args:
        nx, ny: the nodes from west to east, over 2500 km, and from south to north, as far apart.
        layers: 1 to 5. With fewer than five, the deepest ones are merged.
        errors: "cauchy" or "gaussian", with a scale of 5000 m^2/s.
        steps_per_day: 6 is stable down to a spacing of 10 km; a finer grid needs more.
        spin_up: the days that the model runs, when this is called, to make the prior's mean.

    Example:
        >>> model = pf.problems.ocean(nx=41, ny=24, layers=2, spin_up=1).float()
        >>> model.dynamics.fields(pf.simulate(model, [6], seed=0).truth).shape
        torch.Size([1, 2, 24, 41])
    """
    check_integer("nx", nx, minimum=8)
    check_integer("ny", ny, minimum=8)
    check_integer("layers", layers)
    check_choice("layers", layers, range(1, 6))
    check_choice("errors", errors, ("cauchy", "gaussian"))
    check_integer("steps_per_day", steps_per_day)
    check_integer("spin_up", spin_up, minimum=0)
    spacing = WIDTH / (nx - 1)
    height = spacing * (ny - 1)
    x = spacing * torch.arange(nx, dtype=torch.float64, device="cpu")
    y = spacing * torch.arange(ny, dtype=torch.float64, device="cpu")[:, None]

    offshore = _offshore(x, y, height)
    taper = (2 * offshore.clamp_min(0) / CORRELATION_LENGTH).tanh()
    deviation, length = _merged(UNCERTAINTIES, layers) * taper, CORRELATION_LENGTH / spacing
    flow = -_merged(INFLOWS, layers) * _current(x, y, height)
    to_edge = torch.minimum(torch.minimum(x, WIDTH - x), torch.minimum(y, height - y))
    dynamics = QuasiGeostrophic(
        offshore <= 0,
        spacing,
        (*DEPTHS[: layers - 1], sum(DEPTHS[layers - 1 :])),
        _merged(DENSITIES, layers).flatten().tolist(),
        coriolis=CORIOLIS,
        beta=BETA,
        dt=DAY / steps_per_day,
        bottom_drag=BOTTOM_DRAG,
        sponge=(2 / DAY * (-((to_edge / SPONGE_WIDTH) ** 2)).exp(), flow),
        noise_cov=SmoothFields(deviation * DAILY_NOISE / math.sqrt(steps_per_day), length),
    )
    start = _spun_up(dynamics, flow.flatten(), spin_up * steps_per_day)

    days = math.lcm(*(cycle for _, cycle, _ in SATELLITES))
    tracks = [_tracks(day, height) for day in range(days)]
    cycle = days * steps_per_day
    positions = {step + 1: tracks[step // steps_per_day] for step in range(cycle)}
    sensors = MovingSensors(dynamics.locations, positions, indices=range(nx * ny), repeat=cycle)
    return StateSpaceModel(
        prior=Gaussian(start.numpy(), SmoothFields(deviation, length)),
        dynamics=dynamics,
        observation=CauchyObservation(SENSOR_ERROR, sensors)
        if errors == "cauchy"
        else GaussianObservation(SENSOR_ERROR**2, sensors),
    )


def _merged(values: tuple[float, ...], layers: int) -> Tensor:
    """The values of the layers as `(layers, 1, 1)`. The last is the depth mean of the rest."""
    given, depths = torch.tensor([values, DEPTHS], dtype=torch.float64, device="cpu")
    rest = given[layers - 1 :] @ depths[layers - 1 :] / depths[layers - 1 :].sum()
    return torch.cat([given[: layers - 1], rest[None]])[:, None, None]


def _beyond_coasts(x: Tensor, y: Tensor, height: float) -> tuple[Tensor, Tensor]:
    """The distances seaward of the two straight lines that meet at the cape: eastern, western."""
    east, north = x - CAPE[0] * WIDTH, y - CAPE[1] * height
    return 0.6 * east - 0.8 * north, -0.8 * east - 0.6 * north


def _offshore(x: Tensor, y: Tensor, height: float) -> Tensor:
    """The distance to the land, a right angle with a rounded tip; negative on it."""
    eastern, western = _beyond_coasts(x, y, height)
    return torch.hypot(eastern.clamp_min(0), western.clamp_min(0)) - CAPE_RADIUS


def _current(x: Tensor, y: Tensor, height: float) -> Tensor:
    """Rises from 0 to 1 across a current that runs down the east coast and then back east."""
    offshore = _beyond_coasts(x, y, height)[0] - CAPE_RADIUS
    across = torch.stack([offshore, (y - RETURN_LATITUDE * height).expand_as(offshore)])
    return (1 - (-((across.clamp_min(0) / CURRENT_WIDTH) ** 2)).exp()).prod(0)


@torch.no_grad()
def _spun_up(dynamics: QuasiGeostrophic, flow: Tensor, steps: int) -> Tensor:
    single, state = copy.deepcopy(dynamics).float(), flow.float()
    for step in torch.arange(steps, device="cpu"):
        state = single.mean(state, step)
    if not state.isfinite().all():
        raise ValueError("the ocean blew up during its spin-up: raise steps_per_day")
    return state.double()


def _tracks(day: int, height: float) -> Tensor:
    """The points `(count, 2)` at sea that the satellites pass over on one day."""
    lines = []
    for distance, cycle, angle in SATELLITES:
        tilt = math.radians(angle)
        along = torch.arange(0, height, ALONG_TRACK * math.cos(tilt), device="cpu").double()
        reach = math.ceil((WIDTH + height) / distance)
        numbers = torch.arange(-reach, reach, device="cpu")
        for heading in 1, -1:  # ascending and descending passes
            # Neighbouring tracks are flown three days apart.
            today = numbers[(3 * numbers + heading) % cycle == day % cycle]
            x = distance * today[:, None] + heading * math.tan(tilt) * along
            lines.append(torch.stack([x, along.expand_as(x)], -1).flatten(0, 1))
    points = torch.cat(lines)
    x, y = points.unbind(-1)
    return points[(x > 0) & (x < WIDTH) & (y > 0) & (_offshore(x, y, height) > 0)]
