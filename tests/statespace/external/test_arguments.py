import pytest

import torchpf as pf


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: pf.External("./model", 2), "fn must be a function.*from_executable"),
        (lambda: pf.External(max, 0), "dim"),
        (lambda: pf.External(max, 2, executor=4), "executor must be"),
        (lambda: pf.External(max, 2, timeout=0), "timeout must be positive"),
        (lambda: pf.External(max, 2, timeout=1, isolate=False), "timeout needs isolate=True"),
        (lambda: pf.External(max, 2, parameters={"a b": 1}), "parameters has the key 'a b'"),
        (lambda: pf.External.from_executable("cp a b", 2), "command must be a list"),
        (lambda: pf.External.from_executable([], 2), "command must start"),
        (lambda: pf.External.from_executable(["./absent"], 2), "command starts with"),
        (lambda: pf.External.from_executable(["cp"], 2, isolate=False), "isolate=False is for"),
        (lambda: pf.External.from_executable(["cp"], 2, files=["absent"]), "files names"),
        (lambda: pf.External.from_executable(["cp"], 2, files=[__file__] * 2), "files must have"),
        (lambda: pf.External.from_library("absent.so", "f", 2), "path names"),
        (lambda: pf.External.from_library(__file__, 2, 2), "symbol must be"),
        (lambda: pf.Stepper(max, 2, all_at_once=1), "all_at_once must be"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
