import pytest

from tests.support.earlier import earlier_process, unpack


@pytest.fixture(scope="session")
def old_source(pytestconfig, tmp_path_factory):
    """The code of release 1.0.0. It stays in pytest's cache, so its kernels are compiled only once."""
    cache = getattr(pytestconfig, "cache", None)
    return unpack("1.0.0", cache.mkdir("releases") if cache else tmp_path_factory.mktemp("releases"))


@pytest.fixture(scope="session")
def old(old_source):
    with earlier_process(old_source) as process:
        yield process
