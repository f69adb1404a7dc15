"""Every public name has a docstring, and the examples in the docstrings run."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import isosketch
from tests.support import needs

PACKAGE = Path(isosketch.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text()
]
NEEDS = {"isosketch.spark": "pyspark", "isosketch.sklearn": "sklearn", "isosketch.privacy": "opendp"}


def load(name):
    if name in NEEDS:
        needs.module(NEEDS[name])
    return importlib.import_module(name)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_print_what_they_say(name, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ISOSKETCH_URL", service.url)
    monkeypatch.delenv("ISOSKETCH_API_KEY", raising=False)
    failed, attempted = doctest.testmod(load(name), optionflags=doctest.ELLIPSIS)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", ["isosketch", "isosketch.linalg", "isosketch.sample", *NEEDS])
def test_every_public_function_describes_its_parameters(name):
    module = load(name)
    for item in filter(callable, (getattr(module, public) for public in module.__all__)):
        assert item.__doc__, item
        if inspect.isfunction(item):
            assert [name for name in inspect.signature(item).parameters if name not in item.__doc__] == []
