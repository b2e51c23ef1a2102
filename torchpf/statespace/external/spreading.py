"""Spreading the members' runs over an executor, and telling of those that were lost."""

import collections
from collections.abc import Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from torchpf.statespace.external.member_run import MemberRun, Outcome
from torchpf.support.checks import check_type
from torchpf.support.errors import AssimilationError, warn_caller

MOST_NAMED = 8  # members in one warning
MOST_QUOTED = 3  # messages in one error


class Workers:
    """Holds an executor, which copies of a model share and a pickle leaves out."""

    def __init__(self, executor: Executor | None = None) -> None:
        if executor is not None:
            example = "a concurrent.futures.Executor, such as Dask's client.get_executor(), or None"
            check_type("executor", executor, Executor, example)
        self.executor = executor

    def __deepcopy__(self, memo: dict[int, Any]) -> "Workers":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, ()

    def outcomes(self, runs: Sequence[MemberRun]) -> list[Outcome]:
        """Make all the runs. Raises if an answer has the wrong form."""
        if self.executor is None:
            return [_without_mistake(run()) for run in runs]
        futures: list[Future[Outcome]] = []
        try:
            for run in runs:
                futures.append(self.executor.submit(run))
            return [_without_mistake(_outcome_of(each)) for each in futures]
        except BrokenExecutor as error:
            raise AssimilationError(
                f"the executor is broken, so no member can run on it ({error}). Give the dynamics "
                "a new one. If it has isolate=False, a crash of the model may be the cause"
            ) from error
        finally:
            for each in futures:
                if not each.done():
                    each.cancel()


def _outcome_of(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except BrokenExecutor:
        raise
    except Exception as error:  # the executor's own, since a run raises none
        failure = f"could not be run by the executor ({type(error).__name__}: {error})"
        if "pickle" in failure.lower():
            failure += ". For a pool of processes, define fn at the top level of a module"
        return Outcome(failure=failure)


def _without_mistake(outcome: Outcome) -> Outcome:
    if outcome.mistake is not None:
        raise ValueError(outcome.mistake)
    return outcome


def warn_of_lost(failures: Mapping[int, str], step: int) -> None:
    """One warning for each message, with the members that gave it."""
    members = collections.defaultdict(list)
    for member, failure in failures.items():
        members[failure].append(member)
    for failure, lost in members.items():
        names = ", ".join(map(str, lost[:MOST_NAMED]))
        if len(lost) > MOST_NAMED:
            names += f" and {len(lost) - MOST_NAMED} more"
        who = f"member {names} was" if len(lost) == 1 else f"members {names} were"
        warn_caller(f"{who} lost at step {step}: the model {failure}")


def total_loss(failures: Mapping[int, str], step: int) -> AssimilationError:
    commonest = collections.Counter(failures.values()).most_common(MOST_QUOTED)
    causes = "\nFor others it ".join(failure for failure, _ in commonest)
    return AssimilationError(f"every member that was run failed at step {step}: the model {causes}")
