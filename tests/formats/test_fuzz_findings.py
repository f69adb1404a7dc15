"""The fuzzer's checks without the fuzzer: its seeds, its findings, and text built from telling pieces."""

import io
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz.seeds import seeds
from fuzz.targets import TARGETS, check
from tests.support import needs

PIECES = [
    *[
        "0",
        "1",
        "2",
        "0.5",
        "1,5",
        "1e39",
        "1e308",
        "-1e308",
        "NaN",
        "x",
        "id",
        "v",
        "embedding",
        "total",
        "#",
        "[",
        "]",
        "{",
        "}",
        "(",
        ")",
        '"',
        "\\",
        ":",
        "/",
        ".",
        "...",
        "é",
        "(",
        "true",
    ],
    *[",", ",", ";", "\t", " ", "\n", "\n", "\r", "\0", "\ufeff", "sep=", "[1,2,3]", "{1:1}/3", "0.5,1,2\n"],
    *['"vectors":', '"data":', '"indices":', '"values":', '"index":', '"\\ud800"', '{"v":[1,2,3],', "9" * 25],
]


@pytest.mark.parametrize("target", TARGETS)
def test_the_seeds_pass_the_checks_with_every_option(target):
    if target in ("parquet", "arrow"):
        needs.module("pyarrow")
    for seed in seeds(target):
        for number in range(16):
            check(target, bytes([0xC0 | number % 4 << 4 | number]) + seed)


INTERPRETED = """
from fuzz.interpreted import import_parsers

import_parsers()
from fuzz.seeds import seeds
from fuzz.targets import TARGETS, check

for target in TARGETS:
    for seed in seeds(target):
        check(target, b"\\xc1" + seed)
"""


def test_the_seeds_pass_without_the_compiler_as_the_fuzzer_runs_them():
    needs.module("pyarrow")
    root = Path(__file__).parents[2]
    command = [sys.executable, "-c", INTERPRETED]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, "")


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["csv", "csv", "json", "jsonl"]),
    st.binary(min_size=1, max_size=1),
    st.lists(st.sampled_from(PIECES), max_size=30),
)
def test_any_text_gives_a_batch_or_one_of_our_errors(target, options, pieces):
    check(target, options + "".join(pieces).encode())


def test_a_damaged_histogram_in_a_parquet_footer_does_not_abort_the_process(tmp_path):
    pa, pq = needs.module("pyarrow"), needs.module("pyarrow.parquet")
    buffer = io.BytesIO()
    pq.write_table(pa.table({"v": [[0.5, 1, 2], [3, 4, 5]]}), buffer)
    # In Thrift, the list of definition levels [0, 0, 0, 6] becomes one of three items in as many bytes.
    damaged = buffer.getvalue().replace(b"\x46\0\0\0\x0c", b"\x36\0\x80\0\x0c")
    (path := tmp_path / "x.parquet").write_bytes(damaged)
    code = "import sys; from isosketch.formats.files import read_file; read_file(sys.argv[1])"
    result = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert "MalformedBody" in result.stderr
    assert "histogram" in result.stderr
