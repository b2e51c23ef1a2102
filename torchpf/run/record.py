"""The analyses of a run so far, reduced to what the result will hold."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchpf.methods.context import Analysis
from torchpf.results.result import Result

SERIES = {
    "mean": "mean",
    "variance": "variance",
    "ess": "ess",
    "log_likelihood": "log_likelihood_terms",
    "departures": "departures",
    "rejected": "rejected",
}
HISTORY = {"particles": "particle_history", "log_weights": "log_weight_history"}
SMOOTHED = ("smoothed_mean", "smoothed_variance")
LATEST = ("particles", "log_weights", "covariance_factor", "paths", *SMOOTHED)
DIAGNOSTIC = "diagnostics/"
PACKED = 256  # so many small tensors are joined into one, which holds less memory
# Each small tensor may pin a freed ensemble's place in the heap, so large ones are packed sooner.
PINNED_BYTES = 2**23


@dataclasses.dataclass
class Record:
    """Series that grow along the axis after the batch, and the latest ensemble."""

    axis: int
    keep: frozenset[str]
    steps: list[int] = dataclasses.field(default_factory=list)
    packed: dict[str, list[Tensor]] = dataclasses.field(default_factory=dict)
    loose: dict[str, list[Tensor]] = dataclasses.field(default_factory=dict)
    latest: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    resumed: bool = False  # nothing has been appended since it was loaded

    def __len__(self) -> int:
        return len(self.steps)

    def append(self, step: int, analysis: Analysis) -> None:
        for name, value in self._series_of(analysis).items():
            if self.resumed and name.startswith(DIAGNOSTIC) and name not in self.packed:
                self._begin_late(name, value)
            self.loose.setdefault(name, []).append(value)
        if "path" in self.keep and analysis.path_mean is not None:
            # A stretch begins where the last one ended, and that step keeps its earlier estimate.
            stretch = analysis.path_mean[..., 1:, :] if self.steps else analysis.path_mean
            self.packed.setdefault("path_mean", []).append(stretch)
        for name in SMOOTHED:
            # The oldest row is final once the method's window has slid past it.
            if name in self.latest and self.latest[name].shape == getattr(analysis, name).shape:
                self.loose.setdefault(name, []).append(self.latest[name][..., 0, :].clone())
        self._end_with([step], analysis)
        loose = len(self.loose["mean"])
        ensemble = 0 if analysis.particles is None else analysis.particles.nbytes
        if loose >= PACKED or loose * ensemble >= PINNED_BYTES:
            self._pack()

    def extend(self, steps: list[int], stretch: Analysis) -> None:
        """Add a filter's analysis of a stretch, in a run that keeps no path and no particles."""
        self._pack()
        for name, values in self._series_of(stretch).items():
            if self.resumed and name.startswith(DIAGNOSTIC) and name not in self.packed:
                self._begin_late(name, values[0])
            self.packed.setdefault(name, []).append(values.movedim(0, self.axis).contiguous())
        self._end_with(steps, stretch)

    def _series_of(self, analysis: Analysis) -> dict[str, Tensor]:
        fields = SERIES | HISTORY if "particles" in self.keep else SERIES
        series = {name: getattr(analysis, field) for field, name in fields.items()}
        series |= {DIAGNOSTIC + name: value for name, value in analysis.diagnostics.items()}
        return {name: value for name, value in series.items() if value is not None}

    def _end_with(self, steps: list[int], analysis: Analysis) -> None:
        self.latest = {
            name: value for name in LATEST if (value := getattr(analysis, name)) is not None
        }
        self.steps += steps
        self.resumed = False

    def _begin_late(self, name: str, like: Tensor) -> None:
        """A diagnostic that an earlier release did not record is NaN up to its checkpoint."""
        shape = (*like.shape[: self.axis], len(self.steps), *like.shape[self.axis :])
        dtype = like.dtype if like.is_floating_point() else torch.float64
        self.packed[name] = [like.new_full(shape, torch.nan, dtype=dtype)]

    def _pack(self) -> None:
        for name, values in self.loose.items():
            self.packed.setdefault(name, []).append(torch.stack(values, self.axis))
        self.loose = {}

    def series(self) -> dict[str, Tensor]:
        self._pack()
        self.packed = {
            name: parts if len(parts) == 1 else [torch.cat(parts, self.axis)]
            for name, parts in self.packed.items()
        }
        return {name: parts[0] for name, parts in self.packed.items()}

    def detach(self) -> None:
        self.packed, self.loose, self.latest = detached([self.packed, self.loose, self.latest])

    def state_dict(self) -> dict[str, Any]:
        return {"steps": list(self.steps), "series": self.series(), "latest": dict(self.latest)}

    def restored(self, saved: dict[str, Any]) -> "Record":
        packed = {name: [series] for name, series in saved["series"].items()}
        steps, latest = list(saved["steps"]), dict(saved["latest"])
        return Record(self.axis, self.keep, steps, packed, {}, latest, resumed=bool(steps))

    def result(self, failed: Tensor, seed: int) -> Result:
        whole = self.series()
        for name in self.latest.keys() & SMOOTHED:
            parts = [whole[name], self.latest[name]] if name in whole else [self.latest[name]]
            whole[name] = torch.cat(parts, self.axis)
        # A series that only some windows could give would no longer line up with the steps.
        series = {
            name: values
            for name, values in whole.items()
            if name == "path_mean" or values.shape[self.axis] == len(self.steps)
        }
        diagnostics = {
            name.removeprefix(DIAGNOSTIC): series.pop(name).detach()
            for name in list(series)
            if name.startswith(DIAGNOSTIC)
        }
        if (terms := series.get("log_likelihood_terms")) is not None:
            series["log_likelihood"] = terms.sum(-1, dtype=torch.float64).to(terms.dtype)
        fields: dict[str, Any] = self.latest | series
        steps = torch.tensor(self.steps, device="cpu")
        return Result(steps=steps, failed=failed, seed=seed, diagnostics=diagnostics, **fields)


def detached(value: Any, device: torch.device | None = None) -> Any:
    """Nested dicts and lists, with their tensors cut off from autograd and moved to `device`."""
    if isinstance(value, dict):
        return {name: detached(each, device) for name, each in value.items()}
    if isinstance(value, list):
        return [detached(each, device) for each in value]
    return value.detach().to(device) if isinstance(value, Tensor) else value
