"""Nested settings: the points that a grid stands for, and dotted keys into them.

Any value may be `{grid: [a, b]}`. Keys beside `grid` are shared by its alternatives.
"""

import itertools
import math
from typing import Any

MOST_POINTS = 10_000


def expand(value: Any) -> list[Any]:
    """List every combination of the alternatives. The grid written last varies fastest."""
    check_size(_count(value))
    return _expand(value)


def check_size(count: int) -> None:
    if count > MOST_POINTS:
        raise ValueError(
            f"the grid has {count:,} points, and a sweep may have {MOST_POINTS:,}. Repeats belong "
            "in twins.count, which runs them as one batch"
        )


def _count(value: Any) -> int:
    if isinstance(value, list):
        return math.prod(map(_count, value))
    if not isinstance(value, dict):
        return 1
    shared = _count([each for key, each in value.items() if key != "grid"])
    alternatives = value.get("grid", [None])
    if not isinstance(alternatives, list) or not alternatives:
        raise ValueError(
            "grid takes a list of alternatives, in the place of the setting that varies, as in "
            f"`particles: {{grid: [10, 100]}}`; got {alternatives!r}"
        )
    return shared * sum(map(_count, alternatives))


def _expand(value: Any) -> list[Any]:
    if isinstance(value, list):
        return [list(each) for each in itertools.product(*map(_expand, value))]
    if not isinstance(value, dict):
        return [value]
    keys = [key for key in value if key != "grid"]
    shared = [dict(zip(keys, each, strict=True)) for each in _expand([value[key] for key in keys])]
    if "grid" not in value:
        return shared
    alternatives = [each for alternative in value["grid"] for each in _expand(alternative)]
    if not keys:
        return alternatives
    return [_merged(common, own) for common in shared for own in alternatives]


def _merged(shared: Any, own: Any) -> Any:
    if not isinstance(shared, dict) and not isinstance(own, dict):
        return own
    shared, own = named(shared), named(own)
    if not (isinstance(shared, dict) and isinstance(own, dict)):
        return own
    if "name" in shared and own.get("name", shared["name"]) != shared["name"]:
        return own
    return shared | {key: _merged(shared.get(key), value) for key, value in own.items()}


def named(value: Any) -> Any:
    """`SIR` is short for `{name: SIR}`."""
    return {"name": value} if isinstance(value, str) else value


def assigned(settings: Any, key: str, value: Any) -> dict[str, Any]:
    """A copy of `settings` with the dotted `key` set."""
    settings = named(settings) if isinstance(settings, dict | str) else {}
    first, _, rest = key.partition(".")
    return settings | {first: assigned(settings.get(first), rest, value) if rest else value}


def flatten(settings: dict[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Values by dotted key. A name takes its parent's key: "method", not "method.name"."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        own = prefix and key in ("name", "import", "init_args")
        dotted = prefix if own else f"{prefix}.{key}".lstrip(".")
        flat |= flatten(value, dotted) if isinstance(value, dict) else {dotted: value}
    return flat
