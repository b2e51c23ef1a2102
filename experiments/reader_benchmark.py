"""CPU time and peak memory of `read_observations` against the length of a table.

Each table has a time and three columns of values, one in twenty of them missing. Each reading runs
in a forked process, so that its peak memory is its own; the script needs Linux or macOS.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
import reporting

import torchpf as pf

# The time format, or None for model times, and the options of DataFrame.to_csv.
LAYOUTS: dict[str, tuple[str | None, dict[str, Any]]] = {
    "commas, model times": (None, {}),
    "spaces, ISO dates": ("iso", {"sep": " ", "na_rep": "MM"}),
    "semicolons, decimal commas, day first": ("day first", {"sep": ";", "decimal": ","}),
}


def values(rows: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    numbers = generator.normal(20, 5, (rows, 3)).round(4)
    return np.where(generator.random((rows, 3)) < 0.05, np.nan, numbers)


def write(path: Path, layout: str, rows: int) -> None:
    style, options = LAYOUTS[layout]
    times: Any = np.arange(1, rows + 1) / 10
    if style:
        times = (np.datetime64("2000-01-01T00:00") + 10 * np.arange(rows)).astype(str).tolist()
    if style == "day first":
        times = [f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:]}" for t in times]
    table = pd.DataFrame(values(rows), pd.Index(times, name="time"), ["a", "b", "c"])
    table.to_csv(path, **options)


def measure(path: Path, rows: int) -> tuple[float, float]:
    memory, started = common.peak_megabytes(), time.process_time()
    observations = pf.read_observations(path, time="time", missing="MM")
    seconds, memory = time.process_time() - started, common.peak_megabytes() - memory
    np.testing.assert_array_equal(observations.values, values(rows))
    np.testing.assert_array_equal(observations.steps, np.arange(1, rows + 1))
    return seconds, memory


def forked(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    args = common.arguments(__doc__)
    sizes = (5_000, 20_000) if args.quick else (250_000, 500_000, 1_000_000)
    pf.read_observations([1.0])  # imports are not part of the measure
    table = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.txt")
        for layout in LAYOUTS:
            for rows in sizes:
                forked(write, path, layout, rows)
                seconds, memory = forked(measure, path, rows)
                figures = {
                    "file MB": path.stat().st_size / 1e6,
                    "seconds": seconds,
                    "added MB": memory,
                }
                table.append({"layout": layout, "rows": rows, **figures})
    reporting.table(args, "costs", table)


if __name__ == "__main__":
    main()
