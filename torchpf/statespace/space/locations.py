"""Where the components of a state, or of an observation, lie in space."""

import math
from typing import Any

from torch import Tensor

from torchpf.support.checks import as_floats
from torchpf.support.modules import Part


class Locations(Part):
    """One point for each component. Localised methods measure Euclidean distances between them.

    Args:
        points: `(n,)` on a line, or `(n, D)`.
        period: the length of a periodic domain: one number, or one for each of the D axes with
            `None` for an axis that is not periodic.
    """

    points: Tensor  # (n, D)
    period: Tensor  # (D,); infinite where the axis is not periodic

    def __init__(self, points: Any, period: Any = None) -> None:
        super().__init__()
        points = as_floats("points", points).detach().cpu().double()
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not points.isfinite().all():
            raise ValueError(f"points must be finite and (n,) or (n, D), got {tuple(points.shape)}")
        axes = points.shape[1]
        listed = period.tolist() if hasattr(period, "tolist") else period
        listed = listed if isinstance(listed, list | tuple) else [listed] * axes
        lengths = as_floats("period", [math.inf if each is None else each for each in listed])
        if lengths.shape != (axes,) or not (lengths > 0).all():
            raise ValueError(f"period must be positive, for each of {axes} axes, got {period!r}")
        self.hold("points", points, plain=True)
        self.hold("period", lengths, plain=True)


def as_locations(value: Any, count: int | None) -> Locations | None:
    locations = value if value is None or isinstance(value, Locations) else Locations(value)
    if locations is not None and count is not None and len(locations.points) != count:
        raise ValueError(f"locations has {len(locations.points)} points for {count} components")
    return locations
