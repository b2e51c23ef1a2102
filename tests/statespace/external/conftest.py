import legacy
import pytest


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    return legacy.build(tmp_path_factory.mktemp("legacy"))
