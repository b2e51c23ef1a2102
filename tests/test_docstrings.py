"""Every public name is in the reference, with all its arguments and an example that runs."""

import dataclasses
import doctest
import inspect
import re
import warnings

import public
import pytest
import torch

import torchpf as pf

LISTED, EXPORTED = list(public.listed()), list(public.exported())
RAISED = {"AssimilationError"}


def described(docstring):
    entries = re.findall(r"^    (\w+(?:,\s+\w+)*): ", docstring, re.MULTILINE)
    return {name for entry in entries for name in re.findall(r"\w+", entry)}


def test_the_reference_lists_each_public_name_once():
    assert len(set(LISTED)) == len(LISTED) and set(EXPORTED) <= set(LISTED)
    assert {name.rpartition(".")[0] for name in set(LISTED) - set(EXPORTED)} <= set(EXPORTED)


@pytest.mark.parametrize("name", LISTED)
def test_a_docstring_is_full(name):
    value = public.named(name)
    text = inspect.cleandoc(value.__doc__ or "")
    assert text.split("\n")[0].endswith("."), "it begins with one sentence"
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception | tuple)):
        return
    signature = inspect.signature(value)
    arguments = {each for each in signature.parameters if each != "self" and each[0] != "_"}
    if name not in EXPORTED:  # a short method may name its arguments in a sentence
        assert arguments <= described(text) | set(re.findall(r"`(\w+)`", text))
        return
    assert arguments <= described(text) and ">>>" in text
    if "Attributes:" not in text or dataclasses.is_dataclass(value):
        assert all(each in arguments or hasattr(value, each) for each in described(text) - RAISED)
    if inspect.isfunction(value) and signature.return_annotation not in (None, "None"):
        assert re.search("^Return |^Returns:|^Yields:", text, re.MULTILINE)


@pytest.mark.parametrize("name", [x for x in LISTED if ">>>" in (public.named(x).__doc__ or "")])
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = public.named(name).__doc__, []
    example = doctest.DocTestParser().get_doctest(text, {"pf": pf, "torch": torch}, name, None, 0)
    with warnings.catch_warnings(action="ignore"):
        outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
