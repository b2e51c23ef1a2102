"""The `verify` section of a configuration, as the arguments of `verify`."""

from typing import Any

import torch
from torch import Tensor

from torchpf.experiment.config import objects
from torchpf.results.labels import names_or_numbers, positions_of
from torchpf.run.verification.targets import DRAWS, Targets, choose_targets, listed_leads, row_of
from torchpf.statespace.observations import Observations
from torchpf.support.checks import check_integer

VERIFY_KEYS = ("leads", "withhold", "start", "level", "draws")
WITHHOLD_KEYS = ("sensors", "from", "before", "every")


def checked_section(section: Any) -> dict[str, Any]:
    """With its defaults written out, so that even an empty one is a part of a point's identity."""
    section = {} if section is True else section
    if not isinstance(section, dict):
        raise ValueError(f"verify takes true, or settings such as `leads: [1, 3]`, got {section!r}")
    objects.check_keys("verify", section, VERIFY_KEYS)
    given = {key: each for key, each in section.items() if each is not None}
    if isinstance(withhold := given.get("withhold"), dict):
        objects.check_keys("verify.withhold", withhold, WITHHOLD_KEYS)
        if all(each is None for each in withhold.values()):
            raise ValueError("verify.withhold is empty. To withhold every value, write true")
    leads = listed_leads("verify.leads", given.get("leads", 1))
    return {"leads": leads, "level": 0.9, "draws": DRAWS} | given | {"leads": leads}


def verify_arguments(config: dict[str, Any], record: Observations) -> dict[str, Any]:
    arguments = {"start": config["burn_in"]} | config["verify"]
    if isinstance(arguments.get("withhold"), dict):
        arguments["withhold"] = _mask(arguments["withhold"], record)
    return arguments


def targets_of(config: dict[str, Any], record: Observations) -> Targets:
    try:
        return choose_targets(record, **verify_arguments(config, record))
    except (ValueError, TypeError) as error:
        error.args = (f"verify: {error}",)
        raise


def given_to_method(config: dict[str, Any], record: Observations) -> Observations:
    """The record without the values that the point withholds."""
    return targets_of(config, record).given() if "verify" in config else record


def _mask(choice: dict[str, Any], record: Observations) -> Tensor:
    """`(T, k)`: the values that meet all the conditions."""
    choice = {key: each for key, each in choice.items() if each is not None}
    count, width = record.values.shape[-2:]
    first = row_of("withhold.from", choice.get("from"), record)
    stop = row_of("withhold.before", choice["before"], record) if "before" in choice else count
    check_integer("withhold.every", every := choice.get("every", 1))
    names = names_or_numbers(record.names, "y", width)
    sensors = positions_of("withhold.sensors", choice.get("sensors", slice(None)), names)
    mask = torch.zeros(count, width, dtype=torch.bool, device="cpu")
    mask[first:stop:every, sensors] = True
    return mask
