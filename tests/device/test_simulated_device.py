"""The device changes a process for good, so each file of its tests runs in one of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this version of torch takes no backend that is written in Python",
)


@pytest.mark.parametrize("name", ["methods", "costs", "workflows"])
def test_on_the_device(name, request):
    file = Path(__file__).with_name(f"{name}_on_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short", file]
    command += ["--thorough"] * request.config.getoption("thorough")
    done = subprocess.run(command, capture_output=True, text=True, cwd=file.parents[2])
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
