"""Time zones that stand in a column of their own."""

import re

import numpy as np

from torchpf.io.cells import is_text
from torchpf.io.table import Table, bare_name
from torchpf.io.time.dates import as_duration

# Hours ahead of UTC. AST, CST and PST have other meanings outside North America.
STANDARD = {"AST": -4.0, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
STANDARD |= {"NST": -3.5, "AWST": 8, "ACST": 9.5, "AEST": 10, "NZST": 12}
HOURS = STANDARD | {name[:-2] + "DT": hours + 1 for name, hours in STANDARD.items()}
HOURS |= {"UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "EET": 2, "EEST": 3}
HOURS |= {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "JST": 9}
OFFSET = re.compile(r"(?:UTC|GMT|(?=.\d\d:?\d\d))([-+])([01]?\d)(?::?([0-5]\d))?")
ZONE_NAME = re.compile(r"tz(cd|code)?|timezone")


def holds_zones(table: Table, position: int) -> bool:
    column = table.columns[position]
    named = ZONE_NAME.fullmatch(bare_name(table.names[position]))
    return is_text(column) and bool(named or not np.isnan(_hours(column[0])))


def to_utc(table: Table, times: np.ndarray, position: int) -> np.ndarray:
    """Local times in the zones of a column, as UTC. A daily record keeps its local days."""
    cells = table.columns[position]
    zones, zone_of = np.unique(cells, return_inverse=True)
    hours = np.array([_hours(zone) for zone in zones.tolist()])[zone_of]
    table.check(np.isnan(hours), cells, "is not a known time zone. Write it like '-05:00'")
    if times.dtype.kind != "M":
        raise ValueError(f"time needs dates beside the zones in {table.source}")
    table.zone = "local" if _is_daily(times) and hours.any() else "UTC"
    return times if table.zone == "local" else times - as_duration(3600 * hours)


def check_unused_zones(table: Table, times: np.ndarray, positions: list[int]) -> None:
    """Warn of a column, left out of the time's `positions`, in which the zone changes."""
    if times.dtype.kind != "M" or table.zone:
        return
    for position, name in enumerate(table.names):
        if not holds_zones(table, position) or _is_daily(times):
            continue
        zones = set(table.columns[position].tolist()) - {""}
        # EST also flags an estimate, and -1200 may be a measurement.
        certain = ZONE_NAME.fullmatch(bare_name(name)) or all(
            not np.isnan(_hours(zone)) and not zone[1:].isdigit() for zone in zones
        )
        if certain and len(zones) > 1:
            table.warnings.append(
                f"The time zone in {table.name(position)!r} of {table.source} changes, but the "
                f"times were read without it. Pass time={[*map(table.key, [*positions, position])]}"
            )


def _hours(zone: str) -> float:
    if offset := OFFSET.fullmatch(zone):
        return int(offset[1] + "1") * (int(offset[2]) + int(offset[3] or 0) / 60)
    return HOURS.get(zone, np.nan)


def _is_daily(times: np.ndarray) -> bool:
    return bool(np.ptp(times - times.astype("datetime64[D]")) == np.timedelta64(0))
