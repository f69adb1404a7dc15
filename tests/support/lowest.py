"""Constraints for pip that hold each dependency of a ``pyproject.toml`` at its lower bound.

Run ``python -m tests.support.lowest pyproject.toml`` to print them.
"""

import re
import sys
import tomllib
from pathlib import Path

LOCK = Path(__file__).parents[2] / "constraints.txt"
# pydantic and numba each need one particular release of these.
FOLLOWERS = {"pydantic-core", "llvmlite"}


def lower_bounds(pyproject):
    """The lower bound of each dependency that has one, extras included."""
    project = tomllib.loads(Path(pyproject).read_text())["project"]
    groups = [project["dependencies"], *project.get("optional-dependencies", {}).values()]
    matches = (re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line) for group in groups for line in group)
    return dict(match.groups() for match in matches if match)


def constraints(pyproject):
    """The lower bounds, and the locked version of every other package."""
    locked = dict(line.split("==") for line in LOCK.read_text().lower().replace("_", "-").split())
    versions = locked | lower_bounds(pyproject)
    return "".join(f"{name}=={version}\n" for name, version in versions.items() if name not in FOLLOWERS)


if __name__ == "__main__":
    print(constraints(sys.argv[1]), end="")
