"""The identity of a whole run: its data, its settings and its model."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchpf.methods.base import Method
from torchpf.run.identity import fingerprint, format_1
from torchpf.run.identity.settings import describe, differences, digest
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.files import PathLike, saved_devices


class RunIdentity:
    """Tells whether a saved run has the same observations, method and model as this one.

    `options` are further plain values that must match, in files that hold them.
    """

    def __init__(
        self, model: StateSpaceModel, observations: Observations, method: Method, **options: Any
    ) -> None:
        self._model, self._observations, self._size = model, observations, method.ensemble_size()
        self._settings = {"observations": digest(observations), "method": describe(method)}
        self._settings |= options
        self._varying: list[str] = []  # what an earlier attempt found to change as the model runs

    def begin(self) -> None:
        """Take the model's fingerprint. Call it before the run, and before `record`."""
        self._fingerprint = fingerprint.Fingerprint(self._model, self._observations, self._size)
        self._fingerprint.varying.update(self._varying)

    def record(self, count: int, visited: Iterable[Tensor | None]) -> dict[str, Any]:
        """What to save after `count` observations, with the `visited` states `(..., d)`."""
        return self._settings | {"fingerprint": self._fingerprint.record(count, visited)}

    def changes(self, saved: dict[str, Any], path: PathLike) -> list[str]:
        """In words, how this run differs from the one that was `saved` in the file `path`."""
        shared = {key: value for key, value in self._settings.items() if key in saved}
        if found := list(differences({key: saved[key] for key in shared}, shared)):
            return found
        if "fingerprint" in saved:
            self._varying = saved["fingerprint"]["varying"]
            return fingerprint.changes(saved["fingerprint"], self._model, self._observations)
        first = int(self._observations.steps[0])
        devices = saved_devices(path) - {"cpu"} or {"cpu"}
        same_device = devices == {self._model.device.type}
        return format_1.changes(saved["model"], self._model, first, same_device=same_device)
