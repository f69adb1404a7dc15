"""The fast paths of the text readers give the same values and the same errors as the plain ones."""

import json
import math
import random

import numpy as np
import pytest

from isosketch.errors import IsosketchError
from isosketch.formats.options import ReadOptions
from isosketch.formats.reading import ReadState, assemble
from isosketch.formats.text import delimited, json_scan
from isosketch.formats.text.number_run import MIN_NUMBERS, NumberRun

WIDTH = MIN_NUMBERS + 1
ODD_NUMBERS = [
    "",
    " 1",
    "+1",
    "1.",
    ".5",
    "01",
    "-0",
    "1e39",
    "1e999",
    "nan",
    "true",
    '"2"',
    "1,5",
    "[1]",
    "−1",
]
ODD_NUMBERS += ["1\t", "1;2", "9" * 30, "16777217.0000000001", "1e-46", "\\N", '"', "#"]
ODD_TEXTS = [
    "",
    '""',
    '"a,b"',
    '"a;\tb|"',
    '"say ""1"""',
    '"a\nb"',
    'a"b',
    r'"a\"b"',
    "a\\",
    " a",
    "#a",
    "[1",
]
ODD_TEXTS += ["7", '"1,2,3"', "é", '"open', "\\N"]


def odd_table(rng):
    """Plain rows, from which the layout is found, and then rows with odd cells."""
    mark, end = rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
    before, after = rng.randrange(3), rng.randrange(3)
    stem = rng.choice(["", "v"])
    header = ["id", "label"][:before] + [f"{stem}{n}" for n in range(WIDTH)] + ["text", "name"][:after]

    def row():
        return ["word"] * before + [repr(rng.gauss(0, 1)) for _ in range(WIDTH)] + ["word"] * after

    rows = [header, *(row() for _ in range(delimited._SAMPLE_ROWS))]
    for _ in range(4):
        cells, place = row(), rng.randrange(len(header))
        match rng.randrange(9):
            case 0:
                cells = header
            case 1:
                cells = rng.choice([cells[:-1], cells[1:], [*cells, ""], [*cells, "1"], [""] * len(cells)])
            case 2:
                cells = [" " + cell for cell in cells]
            case 3:
                cells[before + place % WIDTH] = rng.choice(ODD_NUMBERS)
            case _:
                for text in [*range(before), *range(before + WIDTH, len(cells))]:
                    cells[text] = rng.choice([*ODD_TEXTS, *["word"] * 10])
        rows.append(cells)
    return (end.join(mark.join(cells) for cells in rows) + rng.choice([end, ""])).encode()


def outcome(text):
    state = ReadState(WIDTH, ReadOptions())
    try:
        chunks = list(assemble(delimited.read_table(iter([text]), state), state))
    except IsosketchError as error:
        return type(error), str(error)
    return [(chunk.vectors.tobytes(), dict(chunk.columns)) for chunk in chunks]


def test_a_run_of_numbers_is_read_as_its_cells_are(monkeypatch):
    tables, cut, taken = [odd_table(random.Random(seed)) for seed in range(400)], NumberRun.cut, []

    def counted(run, line):
        rest, numbers = cut(run, line)
        taken.append(numbers is not None)
        return rest, numbers

    monkeypatch.setattr(NumberRun, "cut", counted)
    fast = [outcome(text) for text in tables]
    monkeypatch.setattr(delimited, "MIN_NUMBERS", math.inf)
    for text, found in zip(tables, fast, strict=True):
        assert found == outcome(text), text[-1500:]
    assert 0.2 < np.mean(taken) < 0.9
    assert 0.2 < np.mean([isinstance(found, list) for found in fast]) < 0.9


@pytest.mark.parametrize("last", ['"]}"', r'"\"]"', "[[]]", '{"a": "{"}', "1"])
def test_the_end_of_a_json_value_is_found_at_every_offset(last):
    for length in range(1, 100):
        value = f"[{'1' * length}, {last}{' ' * (length % 37)}]".encode()
        json.loads(value)
        for rest in (b"", b", [1]" * 20):
            assert json_scan._nested_end(np.frombuffer(value + rest, np.uint8), 0) == len(value)
        assert json_scan._nested_end(np.frombuffer(value[:-1], np.uint8), 0) == json_scan._UNFINISHED
