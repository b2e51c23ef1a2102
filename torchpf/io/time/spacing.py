"""The regular grid on which a record's times lie, and how far off it rounding may put them."""

import numpy as np

TOLERANCE = 1e-4  # of a step; a million additions of 0.1 drift by less
JITTER = 0.1  # of a step; times this close to a grid were meant to be on it


def find_spacing(points: np.ndarray, tolerance: float | None = None, eps: float = 0.0) -> float:
    """The longest step of which every gap is a multiple.

    If there is none, return the likeliest step, so that the caller can name the time that is off.
    """
    points = np.unique(points)
    gaps = np.diff(points)
    gaps = gaps[gaps > 1e-9 * gaps.max(initial=0) / max(len(gaps), 1)]
    if len(gaps) == 0:
        return 1.0
    shortest, usual = float(gaps.min()), usual_gap(points)
    jittered = None
    for guess in (usual, shortest):
        counts = np.round(np.diff(points) / gaps[np.abs(gaps - guess) <= 0.3 * guess].mean())
        spacing = float(np.ptp(points) / counts.sum())
        worst = np.abs((points[1:] - points[0]) / spacing - counts.cumsum()).max()
        if worst <= (rounding_tolerance(points, spacing, eps) if tolerance is None else tolerance):
            return spacing
        if worst <= JITTER and counts.min() > 0 and guess == usual:
            jittered = usual
    if jittered:
        return jittered
    digits = decimals(points, eps)
    if digits is None or np.ptp(points) * 10**digits > 2**53:
        return shortest
    return float(np.gcd.reduce(np.round(gaps * 10**digits).astype(np.int64))) / 10**digits


def usual_gap(points: np.ndarray) -> float:
    """The median gap between distinct times; 0 if there is only one."""
    gaps = np.diff(np.unique(points))
    return float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 0.0


def precision(times: np.ndarray) -> float:
    """The relative rounding error of times as they are stored."""
    return float(np.finfo(times.dtype if times.dtype.kind == "f" else np.float64).eps)


def rounding_tolerance(points: np.ndarray, dt: float, eps: float) -> float:
    """How far from a step, in steps, floating point and the written digits can put a time."""
    allowed = TOLERANCE + min(2 * eps * float(np.abs(points).max()) / dt, 0.25)
    digits = decimals(points, eps)
    # Allow one unit in the last written place if dt needs more digits, as 1/12 does in 1958.208.
    if digits and digits >= 2 and abs(dt * 10**digits - round(dt * 10**digits)) > 1e-6:
        last_place = 10.0**-digits / dt
        allowed += last_place if last_place <= 0.15 else 0.0
    return allowed


def decimals(points: np.ndarray, eps: float) -> int | None:
    """The fewest decimals that write every time, or None if that takes more than six."""
    noise = 1e-12 + 2 * max(eps, 2.3e-16) * np.abs(points)
    exact = (n for n in range(7) if (np.abs(points - points.round(n)) <= noise).all())
    return next(exact, None)
