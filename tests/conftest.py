import gc

import pytest
import torch
from hypothesis import settings

from torchpf.compilation import policy

torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")
collect_ignore = ["compilation"] if policy.obstacle(torch.device("cpu")) else []


@pytest.fixture(autouse=True, scope="session")
def no_stored_traces():
    """What a test compiles must not depend on what another process has left in the cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchpf.compilation.kernel_store.cache_folder", lambda: None)
        yield


@pytest.fixture(autouse=True)
def no_compilation_with_an_untested_torch(monkeypatch, request):
    if reason := policy.obstacle(torch.device("cpu")):
        if "accelerators.py" in request.node.name:
            pytest.skip(reason)
        monkeypatch.setattr(policy, "warn_caller", lambda *_: pytest.skip(reason))
        monkeypatch.setattr(torch, "compile", lambda *_, **__: pytest.skip(reason))


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the tests marked thorough")


def pytest_collection_finish():
    gc.freeze()  # the imported libraries are most of what each collection would walk through
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("thorough") and not item.config.getoption("thorough"):
        pytest.skip("needs --thorough")
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
