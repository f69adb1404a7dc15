"""What other tools export, and what arrives under the wrong name."""

import io
import json

import numpy as np
import pytest

import isosketch
from isosketch.errors import InvalidBatch, InvalidOption, MalformedBody
from isosketch.formats.bodies import read_batch
from isosketch.formats.files import open_batches, open_output, read_file
from isosketch.wire import JSON, JSONL, NPY, RAW
from tests.support.codecs import codec

X = np.random.default_rng(0).standard_normal((4, 3)).astype(np.float32)
ROWS = X.tolist()


def lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


def response(rows):
    data = [{"object": "embedding", "index": i, "embedding": row} for i, row in enumerate(rows)]
    return {"object": "list", "data": data[::-1], "model": "m"}


def batch_line(name, body):
    return {"id": "req", "custom_id": name, "response": {"status_code": 200, "body": body}, "error": None}


def whole(path, text):
    path.write_text(text)
    with open_batches(path) as source:
        (chunk,) = source
    assert chunk.vectors.tobytes() == X.tobytes()
    return chunk


def test_text_from_copy_goes_back_to_copy_as_it_came(tmp_path):
    texts = [r"\N", r"a\tb\nc", r"\\N and \\n", '"quoted" text']
    rows = [f"{i}\t{text}\t{row}" for i, (text, row) in enumerate(zip(texts, ROWS, strict=True))]
    chunk = whole(tmp_path / "in.copy", "\n".join(rows))
    assert chunk.columns["column_1"] == [None, "a\tb\nc", r"\N and \n", '"quoted" text']
    with open_output(tmp_path / "out.pgvector", codec(3)) as output:
        output.write(X, chunk.columns)
    assert [line.split("\t")[1] for line in (tmp_path / "out.pgvector").read_text().splitlines()] == texts


def test_a_database_s_null_stays_null_in_any_table(tmp_path):
    chunk = whole(tmp_path / "in.tsv", "".join(f"{i}\t\\N\t{row}\n" for i, row in enumerate(ROWS)))
    assert chunk.columns["column_1"] == [None] * 4


def test_a_response_on_each_line_gives_all_their_rows():
    body = lines([response(ROWS[:3]), response(ROWS[3:])]).encode()
    assert read_batch(body, JSONL, 3).tobytes() == X.tobytes()


def test_the_output_of_a_batch_job_keeps_its_custom_ids(tmp_path):
    text = lines([batch_line("a", response(ROWS[:1])), batch_line("b", response(ROWS[1:]))])
    columns = whole(tmp_path / "in.jsonl", text).columns
    assert columns == {"custom_id": ["a", "b", "b", "b"], "index": [0, 0, 1, 2]}


@pytest.mark.parametrize("failed", [batch_line("b", {"error": {}}), {"custom_id": "b", "response": None}])
def test_a_failed_request_of_a_batch_job_is_not_passed_over(failed):
    with pytest.raises(InvalidBatch, match=r"row 4 \(line 2\): the request 'b' failed"):
        read_batch(lines([batch_line("a", response(ROWS)), failed]).encode(), JSONL, 3)


def test_a_json_file_may_hold_json_lines(tmp_path):
    text = lines({"text": "t", "embedding": row} for row in ROWS)
    assert whole(tmp_path / "in.json", text).columns == {"text": ["t"] * 4}
    assert not whole(tmp_path / "in.json", "[\n" + ",\n".join(map(json.dumps, ROWS)) + "\n]").columns


def archive():
    np.savez(buffer := io.BytesIO(), X)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("body", "found"),
    [
        (json.dumps(ROWS).encode(), "text"),
        ("\n".join(["a,b,c", *(",".join(map(str, row)) for row in ROWS)]).encode(), "text"),
        (b"PAR1" + bytes(600) + b"PAR1", "a Parquet file"),
        (archive(), "a zip archive"),
    ],
    ids=["json", "csv", "parquet", "npz"],
)
def test_another_format_is_not_read_as_raw_rows_when_its_length_fits(tmp_path, body, found):
    body += b"\n" * (-len(body) % 4)
    (tmp_path / "in.raw").write_bytes(body)
    with pytest.raises(MalformedBody, match=f"found {found}"):
        read_batch(body, RAW, 1)
    with pytest.raises(MalformedBody, match=f"found {found}"):
        read_file(tmp_path / "in.raw", 1)


@pytest.mark.parametrize("word", [b"333?", b"1,2?", b"PAR1", b"PK\x03\x04"])
def test_raw_values_whose_bytes_are_letters_are_still_values(word):
    body = word * 20 + b"fff?"
    assert read_batch(body, RAW, 3).tobytes() == body


def test_an_npy_body_that_curl_stripped_names_the_right_option():
    np.save(buffer := io.BytesIO(), X)
    for body in (buffer.getvalue()[:7], buffer.getvalue().replace(b"\0", b"")):
        with pytest.raises(MalformedBody, match="--data-binary"):
            read_batch(body, NPY, 3)


@pytest.mark.parametrize("id_columns", [["year", "n"], (0, 1), "year,n"])
def test_the_public_reader_takes_columns_as_python_spells_them(tmp_path, id_columns):
    (path := tmp_path / "in.csv").write_text("year,n,a,b\n1999,3,1.5,2\n")
    assert isosketch.read_vectors(path, id_columns=id_columns).tolist() == [[1.5, 2]]
    assert isosketch.read_vectors(path, id_columns=0).tolist() == [[3, 1.5, 2]]


def test_pandas_header_zero_is_not_taken_for_no_header(tmp_path):
    (path := tmp_path / "in.csv").write_text("0,1\n1.5,2\n")
    with pytest.raises(InvalidOption, match="True or False"):
        isosketch.read_vectors(path, header=0)


def test_rows_may_be_called_embeddings_and_ids_beside_them_are_not_dropped(tmp_path):
    assert read_batch(json.dumps({"model": "m", "embeddings": ROWS}).encode(), JSON, 3).tolist() == ROWS
    text = json.dumps({"embeddings": ROWS, "ids": [1, 2, 3, 4]})
    assert whole(tmp_path / "in.json", text).columns == {"ids": [1, 2, 3, 4]}
