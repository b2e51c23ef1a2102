"""A trace from another process is used only where a new one would be the same."""

import logging
import os
import subprocess
import sys
import types

import pytest
import torch

from torchpf.compilation import cache, compiler, kernel_store
from torchpf.compilation.compiler import Compiler

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SOURCE = """
import torch

SCALE = 2.0


def helper(x, power=2):
    return x**power + 1.0


def shifted(by):
    return lambda x: x + by


class Base(torch.nn.Module):
    WEIGHTS = (0.25, 0.5)

    def inherited(self, x):
        return 3.0 * x


class Step(Base):
    @property
    def gain(self):
        return 6.0

    def forward(self, x):
        x = self.inherited(helper(x).sin()) * SCALE + self.WEIGHTS[1] * self.gain
        return self.shift(x * self.rate) + self.offset


def build():
    step = Step()
    step.rate, step.shift = 0.125, shifted(4.0)
    step.register_buffer("offset", torch.tensor(5.0))
    return step


def move(step, x):
    return step(x)
"""
EDITS = {
    "a global": ("SCALE = 2.0", "SCALE = 2.5"),
    "a literal in a helper": ("+ 1.0", "+ 1.5"),
    "a default": ("power=2", "power=3"),
    "a closure": ("shifted(4.0)", "shifted(4.5)"),
    "a lambda": ("x + by", "x - by"),
    "a constant of a class": ("(0.25, 0.5)", "(0.25, 0.75)"),
    "an inherited method": ("3.0 * x", "3.5 * x"),
    "a new override": ("    @property", "    inherited = lambda self, x: x\n\n    @property"),
    "a property": ("return 6.0", "return 6.5"),
    "an attribute": ("0.125", "0.375"),
    "an operation": (".sin()", ".cos()"),
    "a dtype": ("torch.tensor(5.0)", "torch.tensor(5)"),
    "a hook": ("0.125,", "step.register_forward_hook(lambda *a: -a[2]) and 0.125,"),
    "the function itself": ("return step(x)", "return -step(x)"),
}
STATES = torch.linspace(0, 1, 7, dtype=torch.float64)


def imported(patch, source):
    module = types.ModuleType("stored_model")
    patch.setitem(sys.modules, module.__name__, module)
    exec(source, vars(module))
    return module


def as_another_process():
    kernel_store._process.cache_clear()
    kernel_store._read.cache_clear()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traces")
    with pytest.MonkeyPatch.context() as patch, torch.no_grad():
        patch.setattr(kernel_store, "cache_folder", lambda: folder)
        module = imported(patch, SOURCE)
        Compiler(True)(module.move, module.build(), STATES)
        yield folder


@pytest.fixture
def recalled(folder, monkeypatch):
    def recalled(source, states=STATES):
        as_another_process()
        module = imported(monkeypatch, source)
        arguments = module.build(), states
        return kernel_store.recall(module.move, arguments), module, arguments

    with torch.no_grad():
        yield recalled


def test_a_stored_trace_reads_the_new_values_of_tensors(recalled):
    stored, module, arguments = recalled(SOURCE.replace("tensor(5.0)", "tensor(7.0)"), STATES + 1)
    torch.testing.assert_close(stored.run(*arguments), module.move(*arguments))


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_model_does_not_get_the_old_trace(recalled, edit):
    assert SOURCE.count(EDITS[edit][0]) == 1
    assert recalled(SOURCE.replace(*EDITS[edit]))[0] is None


@pytest.mark.parametrize("states", [STATES[:5], STATES.float(), STATES.repeat(2)[::2]])
def test_other_sizes_dtypes_and_strides_do_not_get_it(recalled, states):
    assert recalled(SOURCE, states)[0] is None


def test_a_stored_trace_goes_on_checking_its_guards(recalled):
    stored, module, arguments = recalled(SOURCE)
    assert stored.accepts(arguments)
    for owner, name, value in (
        (module, "SCALE", 1.0),
        (module, "helper", lambda x: x),
        (module.Base, "inherited", lambda self, x: x),
        (arguments[0], "rate", 1.0),
    ):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, name, value)
            assert not stored.accepts(arguments), name
    with torch.enable_grad():
        assert not stored.accepts(arguments)
    assert stored.accepts(arguments)


def test_a_damaged_file_is_passed_over(recalled, folder):
    (path,) = folder.glob("*/*.trace")
    content = path.read_bytes()
    try:
        path.write_bytes(content[: len(content) // 2])
        assert recalled(SOURCE)[0] is None
    finally:
        path.write_bytes(content)


def test_a_stored_trace_that_disagrees_with_the_model_is_deleted(recalled, folder, monkeypatch):
    (path,) = folder.glob("*/*.trace")
    content, (_, module, arguments) = path.read_bytes(), recalled(SOURCE)
    monkeypatch.setattr(compiler, "agrees_with_eager", lambda *_: False)
    with pytest.warns(UserWarning, match="other numbers"):
        Compiler(True)(module.move, *arguments)
    assert not path.exists()
    path.write_bytes(content)


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    folder = cache.cache_folder()
    assert folder.parent == tmp_path
    folder.chmod(0o777)
    assert cache.cache_folder() is None


def test_the_user_is_told_of_a_compilation_once_in_a_run(caplog):
    def double(x):
        return 2 * x

    run = Compiler(True)
    with caplog.at_level(logging.WARNING, "torchpf"), torch.no_grad():
        run(double, STATES), run(double, STATES.float()), Compiler(True)(double, STATES)
    assert caplog.messages == [compiler.COMPILING]


PROGRAM = """
import os, sys, torch, torchpf as pf

def step(x):
    return 0.8 * x + {rate} * x.sin()

model = pf.StateSpaceModel(
    pf.Gaussian([0.0], 1.0), pf.Stepper(step, 1, 0.25), pf.GaussianObservation(0.5)
)
record = pf.Observations(torch.linspace(-1, 1, 12)[:, None])
compiled, eager = (
    pf.assimilate(model, record, pf.SIR(200), seed=0, compile=each) for each in (True, False)
)
torch.testing.assert_close(compiled.mean, eager.mean, rtol=0, atol=1e-4)
print("torch._dynamo" in sys.modules)
"""


def test_a_later_process_does_not_import_the_compiler():
    # A constant of its own keeps the traces of earlier test runs out of it.
    program = PROGRAM.format(rate=0.1 + int.from_bytes(os.urandom(4)) * 1e-16)
    command = [sys.executable, "-W", "error::UserWarning", "-c", program]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert (first.stdout, second.stdout) == ("True\n", "False\n"), first.stderr + second.stderr
    assert compiler.COMPILING in first.stderr and not second.stderr


def slope_of_sine(x):
    return torch.func.vjp(torch.sin, x)[1](x)[0]


def test_a_derivative_is_stored_whatever_containers_are_registered_later(folder):
    with torch.no_grad():
        Compiler(True)(slope_of_sine, STATES)
        as_another_process()
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(torch.utils._pytree.SUPPORTED_NODES, Compiler, None)
            stored = kernel_store.recall(slope_of_sine, (STATES,))
        torch.testing.assert_close(stored.run(STATES), STATES * STATES.cos())
    stored.discard()
