"""Where pysimdjson has no wheel, JSON and CSV give the same rows and the same errors."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from isosketch.errors import InvalidInput
from isosketch.formats.bodies import read_batch
from isosketch.formats.options import ReadOptions
from isosketch.formats.text import json_rows, json_scan
from isosketch.wire import JSON, JSONL

pytestmark = pytest.mark.skipif(not json_scan.HAS_SIMDJSON, reason="there is no simdjson to compare with")

NUMBERS = ["0", "-0", "-0.0", "1E2", "1e-400", "1e39", "1e999", "0.1000000000000000055511151231257827"]
INTEGERS = [str(n) for n in (2**53 + 1, 2**63, 2**64 - 1, 2**64, -(2**63), -(2**63) - 1, 10**400)]
OTHERS = ["NaN", "-Infinity", "true", "null", '"1"', "01", "+1", "1.", "", "[1]", "{}", "\ufeff1"]
TEXTS = ['"é"', r'"\ud800"', '"\udcff"', '"\t"', '{"a":1,"a":2}']
VALUES = NUMBERS + INTEGERS + OTHERS + TEXTS
BODIES = [
    (JSON, "[[1,@]]"),
    (JSON, '{"vectors":[{"indices":[@],"values":[1]}]}'),
    (JSON, '[{"v":"[1,@]"}]'),
    (JSONL, '{"v":[1.5,2]}\n{"v":[@,2]}'),
    (JSONL, '{"v":[1.5,2]}\n{"id":@,"v":[1,2]}'),
    (JSONL, '{"v":[1.5,2],"v":@}'),
    ("text/csv", "1,2\n3,@"),
]


def assert_both_parsers_agree(read):
    def outcome():
        try:
            return read()
        except InvalidInput as error:
            return type(error), str(error)

    expected = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_scan, "HAS_SIMDJSON", False)
        patch.delattr(json_scan, "simdjson")
        assert outcome() == expected


def rows(body, content_type):
    batch = read_batch(body.encode(errors="surrogateescape"), content_type, 2, ReadOptions())
    return (batch.toarray() if hasattr(batch, "toarray") else batch).tobytes()


@pytest.mark.parametrize("value", VALUES, ids=lambda value: ascii(value[:24]))
def test_an_awkward_value_gives_the_same_rows_or_the_same_error(value):
    for content_type, body in BODIES:
        assert_both_parsers_agree(lambda: rows(body.replace("@", value), content_type))  # noqa: B023


@pytest.mark.parametrize("value", VALUES, ids=lambda value: ascii(value[:24]))
def test_a_field_beside_the_vector_keeps_its_value(value):
    record = f'{{"id":{value}}}'.encode(errors="surrogateescape")
    assert_both_parsers_agree(lambda: (json_scan.is_json(record), repr(json_rows.load(record))))


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e38, 1e38), st.integers(-(10**25), 10**25))
def test_numbers_are_rounded_alike(real, whole):
    assert_both_parsers_agree(lambda: rows(f"[[{real!r},{whole}],[{real:.30e},{whole}e-9]]", JSON))
