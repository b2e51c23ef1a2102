"""Which of a grid's coordinates is the latitude, the longitude or the vertical, by the CF rules."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchpf.support.errors import warn_caller

LATITUDE, LONGITUDE, VERTICAL, TIME = "latitude", "longitude", "vertical", "time"
UNITS = {LATITUDE: r"degrees?_?(north|n)", LONGITUDE: r"degrees?_?(east|e)"}
NAMES = {
    LATITUDE: r"(nav_|x)?lat(itude)?(_\w+|cell)?",
    LONGITUDE: r"(nav_|x)?lon(g|gitude)?(_\w+|cell)?",
    VERTICAL: r"z|depth[tuvw]?|(p|nav_)?lev(el)?|height|altitude|pressure",
    TIME: r"t|time(_counter)?|(ocean|valid)_time|date|datetime|timestamp",
}
KEPT = ("units", "long_name", "standard_name", "axis", "positive", "coordinates")


class Coordinate(NamedTuple):
    axes: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, str]

    def only_counts(self) -> bool:
        """Whether it is 0, 1, 2 and so on without a unit, as for an axis that has no coordinate."""
        return not self.attributes and np.array_equal(self.values, np.arange(self.values.size))

    def degrees(self) -> np.ndarray:
        """The values of an angle, in float64."""
        values = self.values.astype(np.float64)
        return np.degrees(values) if self.attributes.get("units", "").startswith("rad") else values


def role_of(name: str, attributes: Mapping[str, Any]) -> str | None:
    """What a coordinate measures. Its attributes decide, and otherwise its name."""
    units = str(attributes.get("units", "")).lower().strip()
    for role, pattern in UNITS.items():
        if attributes.get("standard_name") == role or re.fullmatch(pattern, units):
            return role
    if " since " in units or attributes.get("axis") == "T":
        return TIME
    if attributes.get("axis") == "Z" or "positive" in attributes:
        return VERTICAL
    for role, pattern in NAMES.items():
        is_angle = not units or units.startswith(("deg", "rad"))
        if re.fullmatch(pattern, name.lower()) and (is_angle or role not in UNITS):
            return role
    return None


def kept_attributes(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Those that describe a quantity, and not how one file stores it."""
    return {key: str(attributes[key]) for key in KEPT if key in attributes}


def find(
    role: str, field: str, axes: tuple[str, ...], listed: str, coordinates: Mapping[str, Coordinate]
) -> str | None:
    """The coordinate with this role on a field's `axes`. Its CF attribute `listed` breaks a tie."""
    found = [
        name
        for name, each in coordinates.items()
        if set(each.axes) <= set(axes) and role_of(name, each.attributes) == role
        if role != VERTICAL or len(each.axes) == 1
    ]
    found = [x for x in found if not coordinates[x].only_counts()] or found
    found = [x for x in found if x in axes] or [x for x in found if x in listed.split()] or found
    if len(found) > 1:
        raise ValueError(
            f"the {role} of {field!r} could be any of {found}. Keep only one of them, or name it "
            "in the field's attribute 'coordinates'"
        )
    return found[0] if found else None


def warn_of_radians(angles: Sequence[Coordinate]) -> None:
    """For a latitude and a longitude. Unstructured grids often hold radians, and do not say so."""
    if not angles or any("units" in each.attributes for each in angles):
        return
    north, east = (np.nanmax(np.abs(each.values)) for each in angles)
    if angles[0].axes == angles[1].axes and north <= np.pi / 2 + 1e-6 and east <= 2 * np.pi + 1e-6:
        warn_caller(
            "the latitudes and longitudes have no unit and look like radians, but were taken as "
            "degrees. Give them the attribute units, as 'radians' or 'degrees'"
        )


def spread(values: np.ndarray, own: tuple[str, ...], sizes: Mapping[str, int]) -> np.ndarray:
    """Values on the axes `own`, as a view on all the axes of `sizes`, in their order."""
    order = [own.index(axis) for axis in sizes if axis in own]
    shape = [size if axis in own else 1 for axis, size in sizes.items()]
    return np.broadcast_to(values.transpose(order).reshape(shape), tuple(sizes.values()))
