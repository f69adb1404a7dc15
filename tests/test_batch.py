"""What a program may pass as vectors."""

import numpy as np
import pytest

from isosketch import Projector
from isosketch.errors import InvalidBatch
from tests.support import needs

X = np.array([[0.5, 0, 1.5, 0], [0, 2.5, 0, 0], [0, 0, 0, 0]], np.float32)
SPARSE = [
    {"indices": [2, 0], "values": [1.5, 0.5]},
    {"indices": [1], "values": [2.5]},
    {"indices": [], "values": []},
]
PROJECTOR = Projector({"input_dim": 4, "output_dim": 2, "seed": 1})
TABLES = {
    "pandas": lambda module, columns: module.DataFrame(columns),
    "polars": lambda module, columns: module.DataFrame(columns),
    "pyarrow": lambda module, columns: module.table(columns),
    "datasets": lambda module, columns: module.Dataset.from_dict(columns),
}


@pytest.mark.parametrize("library", TABLES)
@pytest.mark.parametrize("n_rows", [1, 3])
@pytest.mark.parametrize("rows", [X.tolist(), SPARSE], ids=["dense", "sparse"])
def test_a_table_gives_its_one_column_of_vectors(library, n_rows, rows):
    columns = {"id": [7, 8, 9], "text": list("abc"), "tags": [["a"]] * 3, "v": rows}
    table = TABLES[library](
        needs.module(library), {name: values[:n_rows] for name, values in columns.items()}
    )
    expected = PROJECTOR.project(X[:n_rows])
    assert np.array_equal(PROJECTOR.project(table), expected)
    assert np.array_equal(PROJECTOR.project(table["v"]), expected)


@pytest.mark.parametrize("library", TABLES)
@pytest.mark.parametrize("embedding", [X.tolist(), [b"bytes"] * 3])
def test_token_ids_do_not_win_over_a_table_s_embedding(library, embedding):
    table = TABLES[library](needs.module(library), {"input_ids": [[1, 2, 3, 4]] * 3, "embedding": embedding})
    with pytest.raises(InvalidBatch, match="'input_ids', 'embedding' could each"):
        PROJECTOR.project(table)


def test_a_frame_of_numbers_has_a_column_for_each_dimension():
    assert np.array_equal(PROJECTOR.project(needs.module("pandas").DataFrame(X)), PROJECTOR.project(X))


def test_sparse_rows_may_stand_alone_or_among_dense_ones():
    expected = PROJECTOR.project(X)
    assert np.array_equal(PROJECTOR.project([SPARSE[0], X[1], SPARSE[2]]), expected)
    assert np.array_equal(PROJECTOR.project(SPARSE[0]), expected[0])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"indices": [4], "values": [1]}, "index 4"),
        ({"indices": [1, 1], "values": [1, 2]}, "repeated"),
        ({"indices": [0.5], "values": [1]}, "whole numbers"),
        ({"indices": [0, 1], "values": [1]}, "as many of each"),
        ({"indices": [0], "values": ["1"]}, "real numbers"),
        ({"index": [0], "values": [1]}, "found the keys 'index', 'values'"),
        ([1, 2], "2 values"),
    ],
)
def test_a_bad_sparse_row_is_refused_with_its_number(row, message):
    with pytest.raises(InvalidBatch, match=f"row 1.*{message}"):
        PROJECTOR.project([SPARSE[0], row])


@pytest.mark.parametrize("form", [lambda rows: rows, list, lambda rows: rows[0]])
def test_masked_values_are_refused_and_an_unused_mask_is_harmless(form):
    with pytest.raises(InvalidBatch, match="masked"):
        PROJECTOR.project(form(np.ma.masked_equal(X, 1.5)))
    assert np.array_equal(PROJECTOR.project(form(np.ma.masked_equal(X, 9))), PROJECTOR.project(form(X)))
