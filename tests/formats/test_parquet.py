import decimal
import json

import numpy as np
import pytest
import scipy.sparse

from isosketch.errors import InvalidBatch, InvalidInput, LimitExceeded
from isosketch.formats.files import open_batches, open_output, read_file
from isosketch.formats.options import ReadOptions
from tests.support import needs
from tests.support.codecs import codec

pa = needs.module("pyarrow")
pq = needs.module("pyarrow.parquet")

ROWS = [[0.5, 0.0, 3.5], [0.25, 2.5, 0.0], [1.5, 0.75, 6.25]]
X = np.array(ROWS, np.float32)
SPARK = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


@pytest.fixture
def save(tmp_path):
    def save(columns, **options):
        pq.write_table(pa.table(columns), tmp_path / "x.parquet", **options)
        return tmp_path / "x.parquet"

    return save


def copy(source_path, output_path):
    with open_batches(source_path) as source, open_output(output_path, codec(3)) as output:
        for chunk in source:
            output.write(chunk.vectors, chunk.columns)
    return output_path


@pytest.mark.parametrize(
    "columns",
    [
        {"v": ROWS},
        {"v": pa.array(ROWS, pa.large_list(pa.float32()))},
        {"v": pa.FixedSizeListArray.from_arrays(X.ravel().astype(np.float16), 3)},
        {"v": pa.FixedShapeTensorArray.from_numpy_ndarray(X)},
        {"v": [[decimal.Decimal(str(value)) for value in row] for row in ROWS]},
        {"v": [json.dumps(row) for row in ROWS]},
        {"v": [{"indices": [0, 1, 2], "values": row} for row in ROWS]},
        {
            "v": pa.array(
                [(0, 3, [0, 2], [0.5, 3.5]), (1, None, None, ROWS[1]), (1, None, None, ROWS[2])], SPARK
            )
        },
        {"0": X[:, 0], "1": X[:, 1], "2": X[:, 2].astype(float)},
    ],
    ids=["list", "large", "fixed", "tensor", "decimal", "text", "sparse", "spark", "wide"],
)
@pytest.mark.parametrize("row_group_size", [2, 100])
def test_every_way_to_store_vectors_gives_the_same_rows(save, columns, row_group_size):
    path = save({"id": [7, 8, 9], **columns, "text": list("abc")}, row_group_size=row_group_size)
    assert np.array_equal(scipy.sparse.csr_array(read_file(path, 3)).toarray(), X)


def test_one_column_for_each_dimension_streams_in_step_with_its_ids(save):
    vectors = np.random.default_rng(0).random((20_000, 3), np.float32)
    path = save({"id": np.arange(20_000), **{f"x{i}": vectors[:, i] for i in range(3)}})
    with open_batches(path) as source:
        chunks = list(source)
    assert len(chunks) > 1
    for chunk in chunks:
        assert np.array_equal(chunk.vectors, vectors[chunk.columns["id"].to_numpy()])


def test_a_column_of_labels_is_not_taken_for_a_dimension(save):
    path = save({"topic": [1, 0, 1], "0": X[:, 0], "1": X[:, 1], "2": X[:, 2]})
    with pytest.raises(InvalidInput, match="--id-columns topic"):
        read_file(path)
    assert np.array_equal(read_file(path, options=ReadOptions(id_columns="topic")), X)
    assert np.array_equal(read_file(save({"label": [1, 0, 1], "0": X[:, 0], "1": X[:, 1], "2": X[:, 2]})), X)


@pytest.mark.parametrize(
    ("index", "name", "expected"),
    [
        (range(3), "doc_id", {"doc_id": [0, 1, 2]}),
        (range(10, 16, 2), None, {"index": [10, 12, 14]}),
        (range(3), None, {}),
    ],
)
def test_an_index_that_pandas_keeps_in_the_metadata_is_carried(tmp_path, index, name, expected):
    pandas = needs.module("pandas")
    frame = pandas.DataFrame({"v": ROWS}, pandas.RangeIndex.from_range(index, name))
    frame.to_parquet(tmp_path / "x.parquet", row_group_size=2)
    with open_batches(tmp_path / "x.parquet") as source:
        tables = [pa.table(dict(chunk.columns)) for chunk in source]
    assert pa.concat_tables(tables).to_pydict() == expected


@pytest.mark.parametrize(
    "index", [{"name": "id", "start": 0, "stop": 9, "step": 1}, {"name": "id", "start": 0}, "id", None]
)
def test_an_index_that_is_damaged_or_of_other_rows_is_not_carried(tmp_path, index):
    table = pa.table({"v": ROWS}, metadata={"pandas": json.dumps({"index_columns": [index]})})
    pq.write_table(table, tmp_path / "x.parquet")
    with open_batches(tmp_path / "x.parquet") as source:
        assert [chunk.columns for chunk in source] == [{}]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"v": [*ROWS, None]}, "row 3: found null"),
        ({"v": [*ROWS, [1, None, 3]]}, "row 3, column 1: found null"),
        ({"v": [*ROWS, [1, 2]]}, "row 3: found 2 values, expected 3"),
        ({"a": [1.0] * 4, "b": [1.0, 1.0, 1.0, None], "c": [1.0] * 4}, "row 3, column 1: found nan"),
        ({"a": [1.0] * 4, "b": [1.0] * 4, "c": [1.0, 1.0, 1.0, 1e39]}, "row 3, column 2: found 1e"),
        ({"embedding": [ROWS]}, "row 0: found 3 vectors, expected one"),
        ({"name": ["a"]}, "no column of numbers"),
    ],
)
def test_a_bad_value_is_rejected_with_its_place(save, columns, message):
    with pytest.raises(InvalidBatch, match=message):
        read_file(save(columns, row_group_size=2), 3)


def test_an_empty_file_is_an_empty_batch(save):
    assert read_file(save({"v": pa.array([], pa.list_(pa.float32()))}), 3).shape == (0, 3)


OTHERS = {
    "id": pa.array([2**63 + 1, 2, None], pa.uint64()),
    "at": pa.array([1, 2, 3], pa.timestamp("ns")),
    "text": pa.array(["é", None, "é"], pa.large_string()),
    "kind": pa.array(["a", "b", "a"]).dictionary_encode(),
    "blob": [b"\0\xff", b"", None],
    "meta": [{"tags": ["x"], "score": float("inf")}] * 3,
}


def test_other_columns_keep_their_types(save, tmp_path):
    table = pq.read_table(copy(save({**OTHERS, "v": ROWS}), tmp_path / "y.parquet"))
    assert table.select(list(OTHERS)).equals(pa.table(OTHERS))


def test_other_columns_become_plain_json(save, tmp_path):
    lines = copy(save({**OTHERS, "v": ROWS}), tmp_path / "y.jsonl").read_text("utf-8").splitlines()
    assert json.loads(lines[0]) == {
        "id": 2**63 + 1,
        "at": "1970-01-01 00:00:00.000000001",
        "text": "é",
        "kind": "a",
        "blob": "\\x00ff",
        "meta": {"tags": ["x"], "score": None},
        "sketch": ROWS[0],
    }


def test_a_bomb_of_repeated_numbers_is_rejected(save):
    path = save({"v": pa.FixedSizeListArray.from_arrays(np.zeros(2**24 + 2**20, np.int8), 2**20)})
    with pytest.raises(LimitExceeded, match="unpack"):
        open_batches(path).__enter__()


def test_a_bomb_of_repeated_text_is_rejected(save):
    text = pa.DictionaryArray.from_arrays(np.zeros(8000, np.int32), ["x" * 2**19])
    path = save({"text": text, "v": [ROWS[0]] * 8000}, store_schema=False)
    with pytest.raises(LimitExceeded, match="unpack"):
        open_batches(path).__enter__()
