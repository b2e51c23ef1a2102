"""What a sweep returns: its points, and tables of their scores."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpf.experiment.config import naming
from torchpf.experiment.config.grid import flatten
from torchpf.experiment.execution import inputs
from torchpf.experiment.output import forecast_scores, layout, scoring
from torchpf.methods.base import Method
from torchpf.results.forecast import Forecast
from torchpf.results.result import Result, load
from torchpf.results.verification import Verification
from torchpf.run.simulate import Twin
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.files import PathLike

if TYPE_CHECKING:
    import pandas as pd


class Point:
    """One grid point. Its result and its data are read from disk when asked for.

    Attributes:
        name: such as "SIR particles=100".
        label: the method's label, or else its name.
        config, settings: its configuration, nested and by dotted key.
        status: "finished", "failed" or "unfinished".
        failure: why it failed, or None.
        scores, seconds, warnings: as in its summary.json.
    """

    def __init__(self, out: Path, entry: layout.Entry, read_data: Callable[[Path], Any]) -> None:
        self.name, self.config, self.folder = entry.name, entry.config, out / entry.folder
        self.label, self.settings = naming.label(entry.config), flatten(entry.config)
        self.settings |= {f"{key}.name": self.settings[key] for key in ("method", "problem")}
        summary = layout.read_summary(self.folder)
        self._data = functools.partial(read_data, layout.input_file(out, entry.input))
        self.status: str = summary["status"]
        self.failure: str | None = summary.get("failure")
        self.warnings: list[str] = summary.get("warnings", [])
        self.scores: dict[str, float] = {
            name: math.nan if value is None else value
            for name, value in summary.get("scores", {}).items()
        }
        self.seconds = self.scores.get("seconds", math.nan)

    @property
    def result(self) -> Result:
        return self._loaded(layout.RESULT)

    @property
    def verification(self) -> Verification | None:
        """What `verify` gave, or None if the configuration has no such section."""
        return forecast_scores.read(self.folder, self.result) if "verify" in self.config else None

    @property
    def forecast(self) -> Forecast | None:
        """What `forecast` gave, or None if the configuration has no such section."""
        return self._loaded(layout.AHEAD) if "forecast" in self.config else None

    def _loaded(self, file: str) -> Any:
        if self.status != "finished":
            raise ValueError(f"{self.name} has no result: {self.failure or 'it is unfinished'}")
        return load(self.folder / file)

    @property
    def twin(self) -> Twin | None:
        """The twin experiments that the point ran on, or None if the observations are real."""
        return data if isinstance(data := self._data(), Twin) else None

    @property
    def observations(self) -> Observations:
        return inputs.observations_of(self._data())

    @functools.cached_property
    def model(self) -> StateSpaceModel:
        return inputs.build_model(self.config, {})

    @functools.cached_property
    def method(self) -> Method:
        return inputs.build_method(self.config, {})

    def __repr__(self) -> str:
        return f"Point({self.name!r}, {self.status})"


class Study:
    """The points of a sweep, finished or not, by position or by name. It is iterable.

    A point has its `name`, `label`, `config`, `settings` (by dotted key) and `folder`; its
    `status`, `failure`, `warnings` and `scores`; its `result`, `twin`, `observations`,
    `verification` and `forecast`, which are read from disk when asked for; and its `model` and
    `method`, which are built again from the configuration.

    Args:
        out: the folder of a sweep, or of a single run.

    Example:
        >>> settings = {"problem": "nile", "observations": "nile_observations", "logger": False}
        >>> _ = pf.sweep(settings | {"method": pf.SIR(100)}, "nile")
        >>> pf.Study("nile")[0].status
        'finished'
    """

    def __init__(self, out: PathLike) -> None:
        self.out = Path(out).absolute()
        read_data = functools.lru_cache(maxsize=1)(inputs.load_data)
        entries = layout.read_manifest(Path(out))
        self._points = [Point(self.out, entry, read_data) for entry in entries]
        self._columns = naming.columns([entry.config for entry in entries])

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self._points)

    def __getitem__(self, key: int | str) -> Point:
        if not isinstance(key, str):
            return self._points[key]
        for point in self:
            if point.name == key:
                return point
        raise KeyError(f"no point is named {key!r}; there are {[point.name for point in self]}")

    @property
    def failed(self) -> list[Point]:
        """The points that failed."""
        return [point for point in self if point.status == "failed"]

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each point, with the settings that vary, its scores and their errors."""
        return self._table([point.scores | {"status": point.status} for point in self])

    def score(self, **functions: Callable[[Point], Any]) -> "pd.DataFrame":
        """Return a table of your own scores: `functions` map a point to one number for each twin.

        A score `x` gives the columns x, x_se, x_median and x_sd. Twins that score NaN are left out.
        """
        rows: list[dict[str, Any]] = [{} for _ in self]
        for row, point in zip(rows, self, strict=True):
            for name, function in functions.items():
                values = function(point) if point.status == "finished" else []
                row |= scoring.statistics(name, values)
            row["seconds"] = point.seconds
        return self._table(rows)

    def _table(self, rows: list[dict[str, Any]]) -> "pd.DataFrame":
        import pandas as pd

        table: dict[str, Any] = {
            "name": [point.name for point in self],
            "method": [point.label for point in self],
        }
        shown = [naming.shown(point.config) for point in self]
        for key, heading in self._columns.items():
            table[heading] = [settings.get(key) for settings in shown]
        last = ("seconds", "failed_twins", "status")
        figures = dict.fromkeys(name for row in rows for name in row)
        for name in sorted(figures, key=lambda name: name in last and 1 + last.index(name)):
            table[name] = [row.get(name, math.nan) for row in rows]
        return pd.DataFrame(table)

    def __repr__(self) -> str:
        finished = sum(point.status == "finished" for point in self)
        return f"Study({str(self.out)!r}, {finished} of {len(self)} points finished)"
