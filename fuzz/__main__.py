"""Fuzz one parser with atheris for a limited time: ``python -m fuzz TARGET [SECONDS]``.

A finding is written to ``crash-*`` in a scratch folder, whose name is printed. Fix the bug, then add the
input to ``tests/formats/test_fuzz_findings.py``.
"""

import argparse
import functools
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["isosketch.formats"]):
    from fuzz.interpreted import import_parsers

    import_parsers()

from fuzz.seeds import seeds
from fuzz.targets import TARGETS, check

parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
parser.add_argument("target", choices=TARGETS)
parser.add_argument("seconds", type=int, nargs="?", default=60)
arguments = parser.parse_args()

folder = Path(tempfile.mkdtemp(prefix="isosketch-fuzz-"))
for number, seed in enumerate(seeds(arguments.target)):
    for settings in (0, 1, 0xC0, 0xE1):
        (folder / f"seed-{number}-{settings}").write_bytes(bytes([settings]) + seed)
print(f"corpus and findings: {folder}", file=sys.stderr)
warnings.simplefilter("error")
bounds = [f"-max_total_time={arguments.seconds}", "-max_len=4096", "-timeout=20", "-rss_limit_mb=2048"]
atheris.Setup(
    [sys.argv[0], str(folder), f"-artifact_prefix={folder}/", *bounds],
    functools.partial(check, arguments.target),
)
atheris.Fuzz()
