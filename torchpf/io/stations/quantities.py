"""The values of a table in long form: each one's kind, its field and its error."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpf.io.loading import read_columns
from torchpf.io.stations import roles
from torchpf.io.table import Table, listing, matches
from torchpf.statespace.space.coordinates import VERTICAL
from torchpf.statespace.space.grid import Grid
from torchpf.support.checks import check_positive

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Quantities:
    """The last four are the settings of `read_stations`."""

    table: Table
    grid: Grid
    columns: list[int]  # of values
    kind: Any
    kinds: Mapping[str, str | None]
    sd: Any
    missing: Any

    def joined_to(self, rows: "pd.DataFrame") -> "pd.DataFrame":
        """A copy of a row for each of its values, with the columns value, kind, field and sd."""
        import pandas as pd

        parts = [self._with_errors(self._with_values(rows, x), x) for x in self.columns]
        rows = pd.concat(parts, ignore_index=True).sort_values("row", kind="stable")
        if rows.sd.isna().any() and rows.sd.notna().any():
            without = listing(rows.kind[rows.sd.isna()].unique())
            raise ValueError(f"{self.table.source} has errors, but none for {without}. Pass sd=")
        return rows

    def _with_values(self, rows: "pd.DataFrame", column: int) -> "pd.DataFrame":
        table, names, alone = self.table, list(self.grid.fields), len(self.columns) == 1
        labels = roles.usual_column(table, self.kind, "kind") if alone or self.kind else None
        rows = rows.assign(value=read_columns(table, [column], self.missing)[:, 0])
        rows["kind"] = table.name(column) if labels is None else roles.as_text(table, labels)
        rows, fields = rows[rows.value.notna()], {}
        for kind, own in rows.groupby("kind").row:
            found = [0] if labels is None and alone and len(names) == 1 else matches(kind, names)
            field = fields[kind] = self.kinds.get(kind, names[found[0]] if found else "")
            if field is None:
                continue
            if field not in names:
                raise ValueError(
                    f"{table.where(own.iloc[0])}: the kind {kind!r} is none of the grid's fields, "
                    f"{listing(names)}. Pass kinds={{{kind!r}: FIELD}}, or None to leave it out"
                )
            roles.warn_of_units(table, column, self.grid, field)
            if (vertical := self.grid.fields[field].vertical) and VERTICAL not in rows:
                raise ValueError(
                    f"{field!r} has levels, so {table.source} must give each value's {vertical}, "
                    f"in the grid's unit and direction. Name its column as "
                    f"place={{{VERTICAL!r}: ...}}"
                )
        rows = rows.assign(field=rows.kind.map(fields))
        return rows[rows.field.notna()]

    def _with_errors(self, rows: "pd.DataFrame", column: int) -> "pd.DataFrame":
        deviations = np.full(len(rows), np.nan)
        for kind, own in rows.groupby("kind").indices.items():
            setting = self.sd
            if isinstance(setting, Mapping):
                if kind not in (by_kind := {str(key): each for key, each in setting.items()}):
                    raise ValueError(f"sd lacks the kind {kind!r}: it has {listing(by_kind)}")
                setting = by_kind[kind]
            deviations[own] = self._deviations(setting, column, rows.row.to_numpy()[own])
        return rows.assign(sd=deviations)

    def _deviations(self, setting: Any, column: int, used: np.ndarray) -> Any:
        """For the `used` rows of the table. They are NaN if there are none."""
        table = self.table
        if setting is False:
            return np.nan
        if isinstance(setting, numbers.Real):
            check_positive("sd", setting)
            return setting
        position = roles.error_column(table, column, setting)
        if position is None:
            return np.nan
        cells = read_columns(table, [position], self.missing)[:, 0]
        problem = f"in {table.name(position)!r} is no standard deviation. Correct it, or pass sd="
        table.check(np.isin(np.arange(len(table)), used) & ~(cells > 0), cells, problem)
        return cells[used]
