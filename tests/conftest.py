import os

import pytest

from tests.support.service import running_service


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One real ``isosketch serve`` with its embedded Valkey, shared by the tests that need no settings."""
    with running_service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture(scope="session")
def small_service(tmp_path_factory):
    limits = {"max_rows": 50, "max_body_bytes": 20_000, "max_answer_bytes": 30_000}
    with running_service(tmp_path_factory.mktemp("small"), **limits) as running:
        yield running


def pytest_runtest_setup(item):
    if item.get_closest_marker("install") and os.environ.get("CI") != "true":
        pytest.skip("installs the package anew, which takes minutes; set CI=true to run it")
