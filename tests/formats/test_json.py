import base64
import json

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from isosketch.errors import InvalidBatch, InvalidInput, InvalidOption, LimitExceeded, MalformedBody
from isosketch.formats.bodies import read_batch
from isosketch.formats.options import ReadOptions
from isosketch.formats.reading import CHUNK_ROWS, ReadState, assemble, gather
from isosketch.formats.text.json_documents import read_json
from isosketch.wire import JSON, JSONL

ROWS = [[0.5, -1.25, 3.0], [0.1, 0.0, 1e-40]]
X = np.array(ROWS, np.float32)


def b64(row, dtype="<f4"):
    return base64.b64encode(np.array(row, dtype).tobytes()).decode()


def read(value, content_type=JSON, input_dim=3, **options):
    body = value if isinstance(value, bytes) else json.dumps(value).encode()
    batch = read_batch(body, content_type, input_dim, ReadOptions(**options))
    assert batch.dtype == np.float32
    return batch.toarray() if scipy.sparse.issparse(batch) else batch


def openai(rows, order=(0, 1)):
    data = [{"object": "embedding", "index": i, "embedding": rows[i]} for i in order]
    return {"object": "list", "data": data, "model": "m", "usage": {"prompt_tokens": 2}}


SAME_ROWS = {
    "lists": {"vectors": ROWS},
    "base64": {"vectors": [b64(row) for row in ROWS]},
    "mixed": {"vectors": [b64(ROWS[0]), {"indices": [2, 0], "values": [1e-40, 0.1]}]},
    "sparse first": {"vectors": [{"indices": [0, 1, 2], "values": ROWS[0]}, ROWS[1]]},
    "bare list": ROWS,
    "our own response": {"projection_id": "prj_1", "vectors": ROWS, "certificate": {"verdict": "holds"}},
    "openai": openai(ROWS),
    "openai base64": openai([b64(row) for row in ROWS]),
    "openai out of order": openai(ROWS, (1, 0)),
    "records": [{"id": 10**30, "text": 'a "]} \\', "tags": [1], "v": row} for row in ROWS],
    "pgvector strings": [{"id": 1, "v": json.dumps(row)} for row in ROWS],
}


@pytest.mark.parametrize("name", SAME_ROWS)
def test_every_shape_of_document_gives_the_same_rows(name):
    assert read(SAME_ROWS[name]).tobytes() == X.tobytes()


@pytest.mark.parametrize("name", SAME_ROWS)
@pytest.mark.parametrize("size", [1, 7])
def test_where_the_blocks_of_a_stream_end_makes_no_difference(name, size):
    text = json.dumps(SAME_ROWS[name], indent=1).encode()
    reading = ReadState(3)
    blocks = (text[i : i + size] for i in range(0, len(text), size))
    batch = gather(assemble(read_json(blocks, reading), reading), 3)
    assert np.array_equal(scipy.sparse.csr_array(batch).toarray(), X)


@pytest.mark.parametrize(
    "value",
    [ROWS[0], {"vector": ROWS[0]}, {"embedding": b64(ROWS[0])}, {"indices": [0, 1, 2], "values": ROWS[0]}],
)
def test_a_single_vector_is_a_batch_of_one(value):
    assert np.array_equal(read(value), X[:1])


@pytest.mark.parametrize("content_type", [None, "application/x-www-form-urlencoded", "Application/JSON; a=b"])
def test_json_needs_no_content_type_of_its_own(content_type):
    assert np.array_equal(read(ROWS, content_type), X)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_the_text_encoding_makes_no_difference(encoding):
    text = json.dumps([{"name": "café", "vector": row} for row in ROWS], ensure_ascii=False)
    assert np.array_equal(read(text.encode(encoding)), X)


@pytest.mark.parametrize("kind", [bytearray, memoryview])
def test_any_buffer_will_do(kind):
    assert np.array_equal(read_batch(kind(json.dumps(openai(ROWS)).encode()), JSON, 3), X)


@pytest.mark.parametrize("value", [[], {"vectors": []}, openai([], ())])
def test_an_empty_batch_has_the_expected_width(value):
    assert read(value).shape == (0, 3)


def test_the_first_row_sets_an_unknown_width():
    assert read(ROWS, input_dim=None).shape == (2, 3)
    with pytest.raises(InvalidBatch, match="row 1: found 1 value, expected 2"):
        read([[1, 2], [3]], input_dim=None)


def test_sparse_rows_of_unknown_width_name_the_option_that_gives_it():
    rows = [{"indices": [2**32 - 1], "values": [1]}, {"indices": [], "values": []}]
    with pytest.raises(InvalidBatch, match="--input-dim"):
        read(rows, input_dim=None)
    batch = read_batch(json.dumps(rows).encode(), JSON, None, ReadOptions(input_dim=2**32))
    assert (batch.shape, batch.indices.tolist(), batch.indptr.tolist()) == (
        (2, 2**32),
        [2**32 - 1],
        [0, 1, 1],
    )


def test_an_integer_too_long_for_64_bits_is_still_a_number():
    assert read([[10**30, 0, 1]])[0, 0] == np.float32(1e30)


@pytest.mark.parametrize(
    ("row", "column", "found"),
    [
        ("[1, NaN, 3]", 1, "NaN"),
        ("[1, 2, -Infinity]", 2, "infinity"),
        ("[1, 1e999, 3]", 1, "too large"),
        ("[1, 2, 1e39]", 2, "1e+39"),
        (f"[1{'0' * 400}, 2, 3]", 0, "too large"),
        ('[1, "1.5", 3]', 1, "the string '1.5'"),
        ("[true, 2, 3]", 0, "true"),
        ("[1, 2, null]", 2, "null"),
        ("[1, [2], 3]", 1, "nested"),
        ("[[1, 2, 3]]", 0, "nested"),
        ("[1, 2, 3, []]", 3, "nested"),
        ("[1, {}, 3]", 1, "an object"),
        ("[1, .5, 3]", 1, "'.5"),
        ("[1, 2]", None, "found 2 values, expected 3"),
        ("[]", None, "found 0 values, expected 3"),
        ("4", None, "found 4, expected a list"),
        ("null", None, "found null"),
        (f'"{b64([1, 2, 3], "<f8")}"', None, "float64"),
        (f'"{b64([1, np.nan, 3])}"', 1, "NaN"),
        ('"not base64"', None, "expected a list of numbers or base64"),
        ('{"indices": [1, 1], "values": [1, 2]}', 1, "repeated"),
        ('{"indices": [-1], "values": [1]}', None, "index is -1"),
        ('{"indices": [3], "values": [1]}', None, "index 3"),
        ('{"indices": [0.5], "values": [1]}', None, "index is 0.5"),
        ('{"indices": [true], "values": [1]}', None, "index is true"),
        ('{"indices": [[1]], "values": [1]}', None, "nested"),
        ('{"indices": [2], "values": [1e39]}', 2, "1e+39"),
        ('{"indices": [2], "values": [null]}', 2, "null"),
        ('{"indices": [1], "values": []}', None, "1 indices and 0 values"),
        ('{"indices": [1]}', None, "without"),
        ('{"index": [0, 1, 2], "values": [1, 2, 3]}', None, "could each be the vector"),
        ('{"indices": [1], "values": [1], "values": [2]}', None, "more than once"),
        ('{"x": 1, "y": 2, "z": 3}', None, "--vector-column"),
        ("[" * 100_000, None, "nested more than 32 deep"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_row_is_rejected_with_its_place_and_what_was_found(row, column, found):
    with pytest.raises(InvalidInput) as caught:
        read(f'{{"vectors": [[1, 2, 3], {row}]}}'.encode())
    assert caught.value.detail.startswith("row 1" + ("" if column in (None, 1) else f", column {column}"))
    assert (caught.value.context["row"], caught.value.context.get("column")) == (1, column)
    assert found in caught.value.detail


def test_rows_are_counted_across_chunks():
    good = [{"indices": [0], "values": [1]}] * (CHUNK_ROWS + 2)
    assert read([[1, 2, 3]] * CHUNK_ROWS + good).sum() == 6 * CHUNK_ROWS + len(good)
    with pytest.raises(InvalidBatch, match=f"row {len(good)}, column 1: index 1 is repeated"):
        read([*good, {"indices": [1, 1], "values": [1, 1]}])


@pytest.mark.parametrize("name", ["lists", "mixed", "openai", "records"])
def test_a_body_cut_off_anywhere_is_rejected(name):
    text = json.dumps(SAME_ROWS[name]).encode()
    for length in range(len(text)):
        with pytest.raises(MalformedBody):
            read(text[:length])


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ('{"vectors": [], "eps": 0.1}', InvalidOption, "unknown field 'eps'"),
        ('{"vectors": [], "model": "m"}', InvalidOption, "unknown field 'model'"),
        ('{"vectros": [[1, 2, 3]]}', InvalidOption, "unknown field 'vectros'"),
        ('{"vectors": [], "vectors": []}', MalformedBody, "more than once"),
        ('{"vectors": null}', InvalidBatch, "null, expected a list"),
        ("{}", InvalidBatch, "missing"),
        ("[[1, 2, 3],]", MalformedBody, "expected a value"),
        ("[[1, 2, 3] [1, 2, 3]]", MalformedBody, "expected ',' or ']'"),
        ("[1, 2, 3]\n[1, 2, 3]", MalformedBody, "x-ndjson"),
        ("1,2,3", MalformedBody, "Content-Type"),
        ('{"certificate": ' + '{"a":' * 10_000, MalformedBody, "nested"),
        (json.dumps(openai(ROWS, (1, 1))), InvalidBatch, "index 1"),
        (json.dumps(openai(ROWS, (1,))), InvalidBatch, "index 0"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_document_is_rejected_with_the_cause(text, kind, message):
    with pytest.raises(kind, match=message):
        read(text.encode())


def test_two_vectors_in_a_record_need_a_choice():
    records = [{"title": [9, 9, 9], "body": row} for row in ROWS]
    with pytest.raises(InvalidBatch, match=r"'title', 'body'.*--vector-column"):
        read(records)
    assert np.array_equal(read(records, vector_column="body"), X)


def test_a_null_vector_does_not_hand_its_place_to_another_list():
    with pytest.raises(InvalidBatch):
        read([{"tokens": [7, 8, 9], "embedding": None}])


def test_reading_stops_at_the_first_row_over_the_limit():
    assert read_batch(b"[[1,2,3],[1,2,3]]", JSON, 3, max_rows=2).shape == (2, 3)
    with pytest.raises(LimitExceeded):
        read_batch(b"[[1,2,3],[1,2,3],[1,2,3], never read", JSON, 3, max_rows=2)


def test_one_endless_row_is_rejected_unparsed():
    with pytest.raises(LimitExceeded, match="row 0"):
        read(b"[[" + b"0," * 2**20 + b"0]]")


@pytest.mark.parametrize(
    "text",
    [
        "{0}\n{1}\n",
        "\ufeff{0}\r\n\r\n\ufeff{1}",
        '{{"id": "a", "embedding": {0}}}\n{{"embedding": {1}, "id": "b"}}\n',
        '{{\n "values": {0},\n "metadata": {{"a": [1]}}\n}}\n{{\n "values": {1}\n}}\n',
    ],
)
def test_json_lines_give_the_same_rows(text):
    assert np.array_equal(read(text.format(*ROWS).encode(), JSONL), X)


@pytest.mark.parametrize("row", ["[[1], [2], [3]]", "[1, 2, true]", '[1, 2, 3], "v": 4', "[1, 2, 3, 4]"])
def test_later_records_are_checked_as_closely_as_the_first(row):
    with pytest.raises(InvalidInput, match="row 1"):
        read(f'{{"v": [1, 2, 3]}}\n{{"v": {row}}}'.encode(), JSONL)


def test_json_lines_name_the_line_as_well_as_the_row():
    with pytest.raises(InvalidBatch, match=r"row 1 \(line 4\), column 2: found null"):
        read(b"[1,2,3]\n\n\n[1,2,null]\n", JSONL)


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-9, 9) | st.text('[]{}",\\a', max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text('[}"\\', max_size=2), inner, max_size=2)
    ),
    max_leaves=8,
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(JSON_VALUES, min_size=1, max_size=3))
def test_whatever_stands_beside_a_vector_is_carried_unchanged(values):
    text = json.dumps([{"other": value, "v": ROWS[0]} for value in values]).encode()
    reading = ReadState(3, ReadOptions(vector_column="v"))
    (chunk,) = assemble(read_json(iter([text]), reading), reading)
    assert chunk.columns == {"other": values}
