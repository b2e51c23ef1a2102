"""The `forecast` section of a configuration, as the arguments of `forecast`."""

from typing import Any

from torchpf.experiment.config import objects
from torchpf.experiment.config.twins_section import MOST_OBSERVATIONS
from torchpf.results.marginals import as_levels
from torchpf.statespace.data.pace import clock_of, rows_in, usual_spacing
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_integer, check_type
from torchpf.support.durations import is_duration

FORECAST_KEYS = ("ahead", "levels", "particles", "observe")


def checked_forecast(section: dict[str, Any]) -> dict[str, Any]:
    objects.check_keys("forecast", section, FORECAST_KEYS)
    given = {key: each for key, each in section.items() if each is not None}
    ahead = given.get("ahead")
    if not is_duration(ahead) and (type(ahead) is not int or ahead < 1):
        raise ValueError(
            f"forecast.ahead must be a number of rows, or a duration such as 3 days, got {ahead!r}"
        )
    as_levels(given.get("levels", 0.5))
    check_integer("forecast.particles", given.get("particles", 1))
    check_type("forecast.observe", given.get("observe", False), bool, "true or false")
    return given


def forecast_arguments(
    section: dict[str, Any], model: StateSpaceModel, record: Observations
) -> dict[str, Any]:
    """The record goes on at its usual spacing, under those of its inputs that lie beyond it."""
    arguments = dict(section)
    ahead = arguments.pop("ahead")
    rows = rows_in("forecast.ahead", ahead, record) if is_duration(ahead) else ahead
    if not 1 <= rows <= MOST_OBSERVATIONS:
        raise ValueError(f"forecast.ahead must be 1 to {MOST_OBSERVATIONS:,} rows, got {ahead!r}")
    last, spacing = clock_of(record)[-1].item(), usual_spacing(record)
    later = [last + spacing * row for row in range(1, rows + 1)]
    if not (model.with_inputs if section.get("observe") else model.dynamics.with_inputs):
        return arguments | {"steps" if record.at is None else "at": later}
    if record.at is not None:
        raise ValueError(
            "forecast has no inputs beyond a record with exact times. Add rows with only a time "
            "and the inputs to the record instead"
        )
    if record.inputs is None or (known := record.inputs.shape[-2]) < later[-1]:
        beyond = 0 if record.inputs is None else known - last
        raise ValueError(
            f"forecast needs inputs for {later[-1] - last} steps after the last observation, and "
            f"has {beyond}. Give a longer table as observations.inputs_from, or as twins.inputs"
        )
    return arguments | {"steps": later, "inputs": record.inputs}
