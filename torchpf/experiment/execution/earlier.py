"""Whether the work that a folder already holds is what a planned point would give."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchpf.experiment.config.configuration import Config, canonical
from torchpf.experiment.config.verify_section import given_to_method
from torchpf.experiment.execution import inputs
from torchpf.experiment.output import layout
from torchpf.experiment.output.layout import Entry
from torchpf.run.identity import fingerprint, format_1
from torchpf.run.identity.run_identity import RunIdentity
from torchpf.run.identity.settings import digest
from torchpf.run.simulate import Twin
from torchpf.statespace.observations import Observations
from torchpf.support.errors import AssimilationWarning
from torchpf.support.files import read_archive

ROUNDING = 1e-4  # relative: float32 rounding of the noise, grown over one chaotic interval


class EarlierWork:
    """Compares the files in `out` with planned points. What points share is checked once."""

    def __init__(self, out: Path) -> None:
        self._out, self._checked = out, dict[str, list[str]]()
        self._read = functools.lru_cache(maxsize=1)(inputs.read_input)

    def changes(
        self, old: Entry, new: Entry, data: Observations | Twin | None, built: inputs.Built
    ) -> list[str]:
        """List the changes between two entries of the same settings. `data` is that of `new`."""
        config, file = new.config, layout.input_file(self._out, old.input)
        if old.identity.get("design") != new.identity.get("design"):
            return ["the times, inputs or errors of the twins have changed"]
        if old.identity.get("data") != new.identity.get("data"):
            key = {"data": [old.input, new.input]}
            if found := self._once(key, lambda: self._data_changes(file, config, data)):
                return found
        found = self._changes_in_format_1(old, config, data, built)
        found = found or self._point_changes(old, config, data, built)
        if not found and inputs.is_simulated(config) and file.exists():
            return self._once({"twins": old.input}, lambda: self._twin_changes(file, config, built))
        return found

    def _once(self, key: Config, check: Callable[[], list[str]]) -> list[str]:
        if (text := canonical(key)) not in self._checked:
            self._checked[text] = check()
        return self._checked[text]

    def _data_changes(self, file: Path, config: Config, data: Any) -> list[str]:
        """Report changed data, except twins that differ only by another processor's rounding."""
        if "twins" in config and file.exists() and _differ_by_rounding(self._read(file)[0], data):
            warnings.warn(
                f"{config['twins']['name']} now gives twins that part from the saved ones by "
                f"rounding, as on another processor. Those in {file} are kept",
                AssimilationWarning,
                stacklevel=2,
            )
            return []
        return ["the data have changed"]

    def _changes_in_format_1(
        self, old: Entry, config: Config, data: Any, built: inputs.Built
    ) -> list[str]:
        """Compare the models with their descriptions in the manifest, where format 1 kept them."""
        problems = {"model": config["problem"]}
        if inputs.is_simulated(config):
            problems["truth"] = inputs.source(config)["twins"]["problem"]
            step = int(inputs.design_of(config, built).steps[0])
        else:
            step = int(inputs.observations_of(data).steps[0])
        for name, problem in problems.items():
            if saved := old.identity.get(name):
                model = inputs.build_problem(problem, config.get("import_from"), built)
                check = functools.partial(format_1.changes, saved, model, step, name)
                if found := self._once({"saved": saved, name: problem, "step": step}, check):
                    return found
        return []

    def _twin_changes(self, file: Path, config: Config, built: inputs.Built) -> list[str]:
        twin, saved = self._read(file)
        if saved is None:
            return []
        model = inputs.build_truth(config, built)
        return fingerprint.changes(saved, model, inputs.observations_of(twin), "truth")

    def _point_changes(
        self, old: Entry, config: Config, data: Any, built: inputs.Built
    ) -> list[str]:
        folder = self._out / old.folder
        if (path := folder / layout.FINGERPRINT).exists():
            saved = read_archive(path, "fingerprint", ". Delete its folder to run that point again")
        elif (path := folder / layout.CHECKPOINT).exists():
            try:
                saved = read_archive(path, "checkpoint")["identity"]
            except ValueError:  # a damaged checkpoint fails only its own point, when that runs
                return []
        elif (folder / layout.RESULT).exists() and "model" not in old.identity:
            return [f"{folder / layout.FINGERPRINT} is missing"]
        else:
            return []
        if (file := layout.input_file(self._out, old.input)).exists():
            data = self._read(file)[0]
        data = inputs.make_data(config, built) if data is None else data
        # The point's device may be one that only the workers have.
        model = inputs.build_model({k: v for k, v in config.items() if k != "device"}, built)
        method = inputs.build_method(config, built)
        run = RunIdentity(model, given_to_method(config, inputs.observations_of(data)), method)
        return run.changes(saved, path)


def _differ_by_rounding(old: Any, new: Any) -> bool:
    """Whether two twins differ at their first observation already, but only a little."""
    was, now = inputs.observations_of(old), inputs.observations_of(new)
    if was.values.shape != now.values.shape or not was.steps.equal(now.steps):
        return False
    if digest(was.replace(values=now.values, sd=None)) != digest(now.replace(sd=None)):
        return False  # their inputs or times differ
    first, again = (each.values[..., 0, :].cpu().double().nan_to_num() for each in (was, now))
    return 0 < float((first - again).abs().max()) <= ROUNDING * float(first.abs().max())
