"""The fingerprint of a model as one run has used it, and the check of a model against one.

It has two halves. The constants are the numbers that the model holds and reads, which show an edit
at any step and in any state. The probes are what it does, which show an edit to its code.
"""

import contextlib
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpf.run.identity import constants
from torchpf.run.identity.checksums import agree, rounding_signature
from torchpf.run.identity.inventory import Inventory
from torchpf.run.identity.probes import Prober
from torchpf.run.identity.settings import differences
from torchpf.statespace.external.trial_runs import is_external
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observations import Observations
from torchpf.support.errors import AssimilationWarning

# The probes' budget: one call, or one pair of states, for this many of the run's own.
WORK_PER_PROBE = 50
MOST_CALLS, MOST_STATES, MOST_SAVED_NUMBERS = 64, 32, 2**16
# A batched probe may always cover FREE_NUMBERS numbers, and never more than MOST_NUMBERS.
FREE_NUMBERS, MOST_NUMBERS = 2**21, 2**23
MARGIN_ELSEWHERE = 8  # another processor rounds every operation differently, not only the input

Probe = dict[str, Any]


class Fingerprint:
    """Records the constants and the probes of a model, for `changes` to check later.

    Make it before the run, or pass the record of the constants that was made then as `start`.
    `ensemble_size` is how many states of each experiment the run moves at each step.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        observations: Observations,
        ensemble_size: int,
        start: constants.Record | None = None,
    ) -> None:
        self._model, self._prober = model, Prober(model, observations)
        self._rows = ensemble_size * math.prod(observations.batch)
        inventory = Inventory(model)
        self._constants, self.varying = start or constants.record(inventory), set[str]()
        self._draws = self._prober.draws()[:2].cpu()
        self._probes = self._probed("prior")
        if draws := self._prober.distribution_draws():
            self._probes += self._probed("densities", draws)
        counts = {"dynamics": int(observations.steps[-1]), "observation": len(observations.steps)}
        self._external = is_external(model)
        if self._external:  # its runs are expensive, so one pair serves every record
            self._probes += self._probed("dynamics", self._draws[:1], [0, 1, 1])
            del counts["dynamics"]
        width = max(model.dynamics.state_dim, observations.values.shape[-1])
        self._unbatched = set(counts)
        # Under vmap, code that collects its arguments would be left with unusable tensors.
        for part, count in {} if inventory.collects else counts.items():
            share = min(count * self._rows // WORK_PER_PROBE, MOST_NUMBERS // width)
            stride = -(-max(count, 1) // max(2, share, FREE_NUMBERS // width))
            if probes := self._probed(part, self._draws[:1], [0, count, stride], batched=True):
                self._probes += probes
                self._unbatched.remove(part)

    def record(self, count: int, visited: Iterable[Tensor | None]) -> dict[str, Any]:
        """What to save after `count` observations, with the `visited` states `(..., d)`.

        Steps that are still to come are not called one by one: their inputs may not exist yet.
        """
        self.varying |= constants.varying(self._constants, Inventory(self._model))
        prober, step = self._prober, int(self._prober.steps[count - 1])
        wanted = min(
            step * self._rows // WORK_PER_PROBE, MOST_SAVED_NUMBERS // self._draws.shape[1]
        )
        states = _representative_states([*visited], self._draws, max(2, min(MOST_STATES, wanted)))
        fullest = int(prober.values[:count].isnan().sum(-1).argmin())
        probes = [*self._probes]
        if not self._external:
            probes += self._probed("dynamics", states, [0, min(step, 1), 1])
        probes += self._probed("observation", states, [fullest, fullest + 1, 1])
        for part, done in {"dynamics": step, "observation": count}.items():
            if part in self._unbatched and (calls := min(MOST_CALLS, done // WORK_PER_PROBE)):
                stride = done // calls
                probes += self._probed(part, states[:1], [(done - 1) % stride, done, stride])
        return {
            "sizes": _sizes(self._model),
            "rounding": rounding_signature(prober.device),
            "constants": self._constants,
            "varying": sorted(self.varying),
            "probes": probes,
        }

    def _probed(self, part: str, *inputs: Any, **options: Any) -> list[Probe]:
        probe = {"part": part, "inputs": list(inputs), "options": options}
        with contextlib.suppress(Exception):  # the run itself reports a model that fails
            if (sums := _run(self._prober, probe)) is not None:
                return [probe | {"sums": sums}]
        return []


def changes(
    saved: dict[str, Any], model: StateSpaceModel, observations: Observations, name: str = "model"
) -> list[str]:
    """In words, how `model` differs from the one whose fingerprint was `saved`.

    It warns if the code has been edited and yet no difference shows.
    """
    if found := list(differences(saved["sizes"], _sizes(model), name)):
        return found
    now = constants.record(Inventory(model))
    elsewhere = saved["rounding"] != rounding_signature(model.device)
    compared = constants.compare(saved["constants"], now, set(saved["varying"]), elsewhere)
    prober, parts = Prober(model, observations), dict[str, str]()
    for probe in saved["probes"]:
        part, old = "prior" if probe["part"] == "densities" else probe["part"], probe["sums"]
        if part in parts or ("generators" in old and old["generators"] != prober.generators()):
            continue
        if compared.spun_up and probe["part"] == "prior":  # its draws may amplify the difference
            continue
        try:
            new = _run(prober, probe)
        except Exception as error:
            if not probe["options"]:  # a mere diagnostic may stand in the way of batching
                parts[part] = f"{name}.{part} has changed, and now raises {error!r}"
            continue
        margin = MARGIN_ELSEWHERE if elsewhere else 1
        if new is None or not agree(old, new, old["tolerance"], compared.rounding, margin):
            parts[part] = f"{name}.{part} has changed"
    found = [*parts.values(), *(f"{name}: {each}" for each in compared.changes)]
    if compared.spun_up and not found:
        warn_of_spin_up(name)
    if compared.edited and not found:
        warnings.warn(
            f"the code of the {name} reads otherwise than when its results were saved. They are "
            "kept, since its numbers and all the probes agree. Start afresh if the edit acts only "
            "at some steps or in some states",
            AssimilationWarning,
            stacklevel=4,
        )
    return found


def warn_of_spin_up(name: str) -> None:
    warnings.warn(
        f"{name}.prior differs slightly from the saved one, as a spin-up on another processor "
        "would. The saved results are kept. Start afresh if you have edited the prior",
        AssimilationWarning,
        stacklevel=5,
    )


def _sizes(model: StateSpaceModel) -> dict[str, Any]:
    dynamics = model.dynamics
    sizes = {"state_dim": dynamics.state_dim, "noise_dim": dynamics.noise_dim}
    return {"dtype": str(model.dtype), "dynamics": sizes}


def _run(prober: Prober, probe: Probe) -> Any:
    with warnings.catch_warnings(action="ignore"):
        if probe["part"] == "prior":
            return prober.prior()
        if probe["part"] == "densities":
            return prober.densities(*probe["inputs"])
        states, steps = probe["inputs"]
        method = prober.dynamics if probe["part"] == "dynamics" else prober.observation
        return method(states, range(*steps), **probe["options"])


def _representative_states(visited: Sequence[Tensor | None], start: Tensor, count: int) -> Tensor:
    """`count` states `(count, d)` at most: the extremes of some components, then an even choice."""
    dim, pool = start.shape[1], [start]
    for states in visited:
        if states is not None and states.shape[-1] == dim:  # some methods keep only a part
            rows = states.detach().reshape(-1, dim)
            pool.append(rows[:: 1 + rows.numel() // 2**22].to(start))
    rows = torch.cat(pool)
    rows = rows[finite] if (finite := rows.isfinite().all(-1)).any() else start
    columns = rows[:, :: -(-dim // max(1, count // 4))]
    extremes = torch.stack([columns.argmax(0), columns.argmin(0)], 1).flatten().tolist()
    even = range(0, len(rows), -(-len(rows) // max(1, count - len(extremes))))
    return rows[list(dict.fromkeys([*extremes, *even]))[:count]]
