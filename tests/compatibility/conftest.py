import pytest

from tests.support.earlier import earlier_process, unpack


@pytest.fixture(scope="session")
def old_source(pytestconfig):
    """The code of release 1.0.0. It stays in pytest's cache, so its kernels are compiled only once."""
    return unpack("1.0.0", pytestconfig.cache.mkdir("releases"))


@pytest.fixture(scope="session")
def old(old_source):
    with earlier_process(old_source) as process:
        yield process
