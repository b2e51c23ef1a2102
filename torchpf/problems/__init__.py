"""Ready state-space models, each the set-up of a published experiment or of a real record."""

from torchpf.problems.el_nino import el_nino, el_nino_observations
from torchpf.problems.geomagnetic import geomagnetic
from torchpf.problems.heat import heat
from torchpf.problems.kdv import kdv
from torchpf.problems.lorenz63 import lorenz63_sakov, lorenz63_strong, lorenz63_weak
from torchpf.problems.lorenz96 import lorenz96
from torchpf.problems.nile import nile, nile_observations
from torchpf.problems.ocean import ocean
from torchpf.problems.rainfall_runoff import rainfall_runoff
from torchpf.problems.stochastic_volatility import stochastic_volatility
from torchpf.problems.two_scale_lorenz96 import two_scale_lorenz96

__all__ = [
    "el_nino",
    "el_nino_observations",
    "geomagnetic",
    "heat",
    "kdv",
    "lorenz63_sakov",
    "lorenz63_strong",
    "lorenz63_weak",
    "lorenz96",
    "nile",
    "nile_observations",
    "ocean",
    "rainfall_runoff",
    "stochastic_volatility",
    "two_scale_lorenz96",
]
