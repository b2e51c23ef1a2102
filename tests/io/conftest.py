import warnings

import pytest

import torchpf as pf


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file and read it back as observations."""

    def write_and_read(content, name="data.csv", **settings):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pf.read_observations(path, **settings)

    return write_and_read
