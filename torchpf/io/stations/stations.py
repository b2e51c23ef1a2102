"""`Stations`: rows of values as a record, with the sensors that read a grid at their places."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchpf.io.stations.moments import Moments
from torchpf.io.table import Table
from torchpf.results.forecast import Forecast
from torchpf.results.labels import distinct, experiment_index
from torchpf.results.result import Result
from torchpf.statespace.observation.operators import Operator
from torchpf.statespace.observations import Observations
from torchpf.statespace.space.coordinates import VERTICAL
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.interpolation import Stencil, stencil
from torchpf.statespace.space.sensors import FixedSensors, SensorTables
from torchpf.support.errors import warn_caller
from torchpf.support.memory import check_fits

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SPARSEST = 4  # stations keep their own columns while some time has a value in 1 of so many
OWN_COLUMNS = ("row", "moment", "station", "value", "kind", "field", "sd", VERTICAL)
USED, OFF_GRID, UNPLACED = "used", "off the grid", "no place"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stations:
    """A record from stations, with the operator that reads a grid at their places.

    `read_stations` returns it.

    Attributes:
        observations: the record. Stations that stay in place have a named column each. Moving ones
            fill the first columns at each time.
        sensors: the `operator` of an observation model, which interpolates the grid's fields.
        table: a row for each value: its line in the source, time, station, kind, place, value and
            sd; its `status`; and its `observation` and `column` in the record, or -1.

    Example:
        >>> grid = pf.Grid({"lat": range(40, 50), "lon": range(10)}, ["temp"])
        >>> table = {"date": ["2024-05-01"], "lat": [44.5], "lon": [3.2], "temp": [15.8]}
        >>> pf.read_stations(table, grid, dt="1 day").table["status"].tolist()
        ['used']
    """

    observations: Observations
    sensors: Operator
    table: "pd.DataFrame"
    _grid: Grid
    _stencil: Stencil  # for each row of the table
    _places: np.ndarray  # the same, along the horizontal coordinates

    def __repr__(self) -> str:
        used = int((self.table.status == USED).sum())
        return f"Stations({used} of {len(self.table)} values used, in {self.observations})"

    def compare(
        self, result: Result | Forecast, experiment: int | tuple[int, ...] | None = None
    ) -> "pd.DataFrame":
        """Return the used rows at the times of `result`, with its estimates at their places.

        It adds `predicted` and `predicted_sd`, without the error of the observation. That deviation
        is the particles' if they were kept. Otherwise it is interpolated from the cells' own, and
        so a little too large. A screened result of this record adds `departure` and `rejected`.

        Args:
            result: of a run on this grid. It may have assimilated other stations.
            experiment: which one of a batch. By default it is the first.
        """
        index = experiment_index(experiment, result.mean.shape[:-2])
        kept, times, screening = self._matched(result, index)
        rows = self.table[kept].drop(columns="status")
        cells, weights = self._stencil.indices[kept], self._stencil.weights[kept]

        def read(series: torch.Tensor) -> np.ndarray:
            """From `(*batch, T, ..., d)`, the cells `(rows, C, ...)` around each place."""
            return series[index].numpy(force=True)[times[:, None], ..., cells]

        rows["predicted"] = (weights * read(result.mean)).sum(1)
        if result.particle_history is not None and result.log_weight_history is not None:
            shares = result.log_weight_history[index].exp().numpy(force=True)[times]
            each = np.einsum("rc,rcm->rm", weights, read(result.particle_history))
            squares = np.where(shares > 0, each - rows.predicted.to_numpy()[:, None], 0) ** 2
            freedom = np.maximum(1 - np.square(shares).sum(1), 1e-6)
            rows["predicted_sd"] = np.sqrt((shares * squares).sum(1) / freedom)
        elif result.variance is not None:
            rows["predicted_sd"] = (weights * np.sqrt(read(result.variance).clip(0))).sum(1)
        return rows.assign(**screening)

    def plot(
        self,
        result: Result | Forecast,
        fields: str | Sequence[str] | None = None,
        *,
        experiment: int | tuple[int, ...] | None = None,
        truth: Any = None,
        select: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Draw the maps of `result`, with the stations that have a value at that time and level.

        On the mean, each has the colour of its value. A red cross marks one that `screen` rejected.

        Args:
            result: of a run on this grid. It may have assimilated other stations.
            fields: which to draw. By default all are, up to six.
            experiment, truth, select: as in `Result.plot`.

        Returns:
            A matplotlib figure, whose `axes` are the panels. It does not belong to pyplot.
        """
        from torchpf.results.plotting.figures import plot_stations
        from torchpf.results.plotting.maps import Marks

        index = experiment_index(experiment, result.mean.shape[:-2])
        kept, times, screening = self._matched(result, index)
        rows, rejected = self.table[kept], screening.get("rejected", np.zeros(len(times), bool))
        nearest = self._stencil.weights[kept].argmax(1)
        cells = self._stencil.indices[kept][np.arange(len(nearest)), nearest]
        marks = Marks(times, cells, self._places[kept], rows["value"].to_numpy(), rejected)
        return plot_stations(result, fields, index, truth, select, marks)

    def _matched(
        self, result: Result | Forecast, index: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Which rows fall on times of the result, on which, and how they fared in its screening."""
        import pandas as pd

        record = self.observations
        if result.grid is None or not _same_cells(result.grid, self._grid):
            raise ValueError("result must come from a model with the grid of these stations")
        dated = record.times is not None and result.times is not None
        is_own = isinstance(result, Result) and _is_of(record, result, index)
        if record.times is not None and not dated and not is_own:
            warn_caller(
                "result has no times, so it was matched to the stations by step. That is right "
                "only if they were read with the start and the dt of its own record"
            )
        ours, theirs = (pd.Index(x.times if dated else x.steps.numpy()) for x in (record, result))
        observations = self.table.observation.to_numpy()
        times = np.where(observations < 0, -1, theirs.get_indexer(ours)[observations])
        if not (kept := times >= 0).any():
            raise ValueError("result has none of the times of these stations")
        screening = {}
        if isinstance(result, Result) and is_own and result.rejected is not None:
            assert result.departures is not None
            slots = times[kept], self.table["column"].to_numpy()[kept]
            screening["departure"] = result.departures[index].numpy(force=True)[slots]
            screening["rejected"] = result.rejected[index].numpy(force=True)[slots]
        return kept, times[kept], screening


def _is_of(record: Observations, result: Result, index: tuple[int, ...]) -> bool:
    """Whether the result was given this record, or a stretch of it."""
    if result.observed is None:
        return False
    ours = record.values[torch.isin(record.steps, result.steps)].to(result.observed)
    return ours.nan_to_num(math.inf).equal(result.observed[index].nan_to_num(math.inf))


def _same_cells(one: Grid, other: Grid) -> bool:
    fields = [[(x.name, x.sizes, x.components) for x in g.fields.values()] for g in (one, other)]
    return fields[0] == fields[1] and one.locations.points.equal(other.locations.points)


def assemble(
    source: Table, rows: "pd.DataFrame", moments: Moments, grid: Grid, repeated: str
) -> Stations:
    """From `rows` with the `OWN_COLUMNS` and the horizontal places, oldest first."""
    horizontal = [name for name in rows.columns if name not in OWN_COLUMNS]
    layered = rows.field.map({name: bool(x.vertical) for name, x in grid.fields.items()})
    rows[VERTICAL] = rows[VERTICAL].where(layered) if VERTICAL in rows else math.nan
    placed = rows[horizontal].notna().all(axis=1) & (rows[VERTICAL].notna() | ~layered.astype(bool))
    identity = ["station", "kind", *horizontal, VERTICAL]
    rows = rows.assign(sensor=rows.groupby(identity, dropna=False).ngroup(), placed=placed)
    rows = _without_repeats(source, rows, repeated).reset_index(drop=True)
    around = _stencils(grid, rows, horizontal)
    rows["status"] = np.where(rows.placed, np.where(around.outside, OFF_GRID, USED), UNPLACED)
    _report_unused(source, rows, horizontal)

    used, count = rows[rows.status == USED], int(moments.of_row.max()) + 1
    occurrence = used.groupby(["moment", "sensor"]).cumcount()
    columns = used.groupby([used.sensor, occurrence]).ngroup().to_numpy()
    turns = used.groupby("moment").cumcount().to_numpy()
    fixed = "at" in moments.settings or columns.max() + 1 <= SPARSEST * (turns.max() + 1)
    slots = used.moment.to_numpy(), columns if fixed else turns
    shape = count, int(slots[1].max()) + 1
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    check_fits(f"a record of the shape {shape}", 4 * math.prod(shape), like, "Read a part of it.")
    points = grid.locate(
        used[horizontal].to_numpy(float), used[VERTICAL].to_numpy(float, copy=True)
    )
    cells, weights = (torch.from_numpy(each[used.index]) for each in around[:2])
    sensors: Operator
    if fixed:
        first = np.unique(columns, return_index=True)[1]
        places, names = (
            points.with_points(points.points[first]),
            _names(used.iloc[first], horizontal),
        )
        sensors = FixedSensors(grid.size, places, cells[first], weights[first])
    else:
        names, listed = None, (count + 1, shape[1])  # one more row, for the steps without sensors
        rows_of_tables = points.points, cells, weights
        positions, cells, weights = (_in_slots(x, slots, listed, 0) for x in rows_of_tables)
        silent = _in_slots(
            torch.zeros(len(used), dtype=torch.bool, device="cpu"), slots, listed, True
        )
        steps = torch.tensor(moments.settings["steps"], device="cpu")
        sensors = SensorTables(grid.size, steps, positions, cells, weights, silent)
    values, sd = (
        _in_slots(torch.from_numpy(used[x].to_numpy(float, copy=True)), slots, shape, math.nan)
        for x in ("value", "sd")
    )
    record = Observations(
        values, sd=None if sd.isnan().all() else sd, names=names, **moments.settings
    )

    rows["observation"], rows["column"] = -1, -1
    rows.loc[used.index, ["observation", "column"]] = np.stack(slots, 1)
    assert source.lines is not None
    rows["line"] = source.lines[rows.row]
    rows["time"] = None if moments.row_times is None else moments.row_times[rows.row]
    shown = ["line", "time", *identity, "value", "sd", "status", "observation", "column"]
    table = rows[shown].replace({"station": {"": None}}).dropna(axis=1, how="all")
    return Stations(record, sensors, table, grid, around, rows[horizontal].to_numpy(float))


def _without_repeats(source: Table, rows: "pd.DataFrame", repeated: str) -> "pd.DataFrame":
    # Values without a place are no repeats of each other.
    keys = rows.assign(sensor=rows.sensor.where(rows.placed, -1 - np.arange(len(rows))))
    groups = rows.groupby([keys.moment, keys.sensor])
    again = groups.cumcount(ascending=repeated != "last") > 0
    if repeated == "all" or not again.any():
        return rows
    if repeated == "error":
        row, earlier = (int(x[again].iloc[0]) for x in (rows.row, groups.row.transform("first")))
        raise ValueError(
            f"{source.where(row)} repeats the kind, the place and the step of "
            f"{source.line(earlier)}. Pass repeated='all' if their errors are independent, or "
            "else 'first', 'last' or 'mean'"
        )
    if repeated == "mean":  # their errors may well be alike, so the mean is taken for no better
        rows = rows.assign(value=groups.value.transform("mean"), sd=groups.sd.transform("mean"))
    return rows[~again]


def _stencils(grid: Grid, rows: "pd.DataFrame", horizontal: list[str]) -> Stencil:
    parts = []
    for name, own in rows[rows.placed].groupby("field"):
        places, levels = (own[x].to_numpy(float, copy=True) for x in (horizontal, VERTICAL))
        parts.append((own.index, stencil(grid, grid.fields[str(name)], places, levels)))
    shape = len(rows), max((part.indices.shape[1] for _, part in parts), default=1)
    whole = Stencil(np.zeros(shape, np.int64), np.zeros(shape), np.ones(len(rows), bool))
    for index, part in parts:
        width = part.indices.shape[1]
        whole.indices[index], whole.outside[index] = part.indices[:, :1], part.outside
        whole.indices[index, :width], whole.weights[index, :width] = part[:2]
    return whole


def _report_unused(source: Table, rows: "pd.DataFrame", horizontal: list[str]) -> None:
    if rows.empty:
        raise ValueError(f"{source.source} holds no value of the grid's fields")
    if (unused := rows[rows.status != USED]).empty:
        return
    first = unused.iloc[0]
    place = ", ".join(
        f"{x} {first[x]:g}" for x in (*horizontal, VERTICAL) if not np.isnan(first[x])
    )
    station = first.get("station")
    who = f" (station {station})" if isinstance(station, str) and station else ""
    message = (
        f"{len(unused)} of the {len(rows)} values lie outside the grid or on a masked cell, or "
        f"have no place. The first is {source.where(first.row)}, at {place or 'none'}{who}"
    )
    if len(unused) == len(rows):
        raise ValueError(f"{message}. Check place=, and the grid's mask")
    source.warnings.append(f"{message}. They were left out, and `table.status` marks them")


def _in_slots(rows: torch.Tensor, slots: Any, shape: tuple[int, int], blank: Any) -> torch.Tensor:
    table = rows.new_full((*shape, *rows.shape[1:]), blank)
    table[tuple(torch.from_numpy(each.copy()) for each in slots)] = rows
    return table


def _names(sensors: "pd.DataFrame", horizontal: list[str]) -> list[str]:
    """The station, or else the place; with the kind and the level where those are needed."""
    several, names = sensors.kind.nunique() > 1, []
    for station, kind, level, *place in sensors[["station", "kind", VERTICAL, *horizontal]].values:
        name = station or ", ".join(f"{each:g}" for each in place)
        name = f"{kind} at {name}" if several else name
        names.append(name if math.isnan(level) else f"{name}, level {level:g}")
    return distinct(names)
