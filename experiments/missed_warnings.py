"""How often a method is wrong without a warning, on the random models of tests/hunts."""

import collections
import importlib
import sys
from unittest import mock

import common
import reporting

FAMILIES = {"linear": "test_linear_models", "scalar": "test_scalar_models"}


def counts(family, draws, missed):
    hunting, module = map(importlib.import_module, ("hunting", f"hunts.{FAMILIES[family]}"))
    total = collections.Counter()

    def tally(number, model, observations, methods, judge):
        for name, method in methods.items():
            result, said = hunting.attempt(model, observations, method, number)
            faults = [] if result is None else list(judge(method, result))
            alarm = result is None and hunting.is_ordinary(number)
            total.update(runs=1, warned=int(result is None), wrong=int(bool(faults)))
            total.update(ordinary=int(hunting.is_ordinary(number)), alarms=int(alarm))
            missed.update([name] * bool(faults))
            if faults or alarm:
                print(family, number, name, *faults, said, file=sys.stderr, flush=True)

    with mock.patch.object(hunting, "hunt", tally):
        for number in range(draws):
            module.test_every_method_is_right_or_says_so(number)
    return total


def main():
    options = common.parser(__doc__)
    options.add_argument("--draws", type=int, default=1200, help="models of each family")
    args, rows = common.parse(options), []
    sys.path.append(str(common.HERE.parent / "tests"))
    for family in ["linear"] if args.quick else FAMILIES:
        draws, missed = 1 if args.quick else args.draws, collections.Counter()
        total = counts(family, draws, missed)
        rows.append(
            {
                "models": f"{draws} {family}",
                "runs": total["runs"],
                "warned or refused": total["warned"],
                "wrong without a warning": total["wrong"],
                "of which": ", ".join(f"{name} {count}" for name, count in missed.items()),
                "false alarms on ordinary models": f"{total['alarms']} of {total['ordinary']}",
            }
        )
    reporting.table(args, "counts", rows)


if __name__ == "__main__":
    main()
