"""A batch: float32 rows, dense or sparse, and the ways to get one from what users hold."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from isosketch.errors import InvalidBatch

Dense: TypeAlias = NDArray[np.float32]
Sparse: TypeAlias = "scipy.sparse.csr_array[np.float32, tuple[int, int]]"
Batch: TypeAlias = "Dense | Sparse"
"""Two-dimensional. Sparse rows have sorted int64 indices without repeats."""


def as_batch(vectors: Any, input_dim: int | None = None) -> Batch:
    """Rows from an array, nested lists or a SciPy sparse matrix. Non-finite values are left to the user."""
    batch = _from_scipy(vectors) if scipy.sparse.issparse(vectors) else _from_array(vectors, input_dim)
    if input_dim is not None and batch.shape[1] != input_dim:
        raise InvalidBatch(
            f"rows have {batch.shape[1]} values; expected input_dim {input_dim}",
            found=batch.shape[1],
            expected=input_dim,
        )
    return batch


def shaped_like(vectors: Any, rows: NDArray[Any]) -> NDArray[Any]:
    """The results for ``vectors``: one bare row for one bare vector, and rows for rows."""
    if len(rows) != 1 or np.ndim(vectors) != 1:
        return rows
    is_bare = scipy.sparse.issparse(vectors) or np.ndim(next(iter(vectors))) == 0
    return rows[0] if is_bare else rows


def _from_array(vectors: Any, input_dim: int | None) -> Dense:
    if type(vectors) is not np.ndarray and np.ma.is_masked(vectors):
        raise InvalidBatch("the array has masked values; expected a number in every place")
    try:
        array = np.asarray(vectors)
    except ValueError:
        raise _ragged(vectors, input_dim) from None
    if array.ndim == 0:
        raise InvalidBatch(f"expected a vector or rows of vectors; found a {type(vectors).__name__}")
    if array.dtype == object and not isinstance(vectors, list | tuple):
        # A pandas column of vectors, or a frame with nullable types.
        return _from_array(array.tolist(), input_dim)
    if array.ndim == 1:
        array = array.reshape(1, -1) if array.size else array.reshape(0, input_dim or 0)
    if array.ndim != 2:
        raise InvalidBatch(f"expected a vector or rows of vectors; found shape {array.shape}")
    if isinstance(vectors, list | tuple) and array.size and array.dtype.kind in "fiu":
        _refuse_booleans(vectors if np.ndim(vectors[0]) else [vectors], array)
    return to_float32(array)


def _refuse_booleans(rows: Any, array: NDArray[Any]) -> None:
    # Among numbers, NumPy reads True as 1 without a word.
    for row in np.flatnonzero(((array == 0) | (array == 1)).any(axis=1)):
        if isinstance(rows[row], list | tuple) and bool in (kinds := list(map(type, rows[row]))):
            raise bad_value(int(row), kinds.index(bool), rows[row][kinds.index(bool)])


def _ragged(rows: Any, input_dim: int | None) -> InvalidBatch:
    for number, row in enumerate(rows):
        if not hasattr(row, "__len__"):
            return InvalidBatch(f"found a {type(row).__name__}; expected numbers", row=number)
        input_dim = input_dim or len(row)
        if len(row) != input_dim:
            return InvalidBatch(f"found {len(row)} values; expected {input_dim}", row=number)
    return InvalidBatch("a row holds a nested list; expected numbers")


def to_float32(array: NDArray[Any]) -> Dense:
    """Round to float32, C order. A finite value that float32 cannot hold is an error."""
    if array.dtype == np.float32:
        return array if array.flags.c_contiguous and array.flags.aligned else np.array(array, order="C")
    if array.dtype.kind not in "fiu":
        raise InvalidBatch(f"expected real numbers; found values of type {array.dtype}")
    if array.dtype.itemsize >= 8:
        # JSON numbers pass through float64, so wider types must round the same two times.
        with np.errstate(over="ignore"):
            array = array.astype(np.float64, copy=False)
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return array.astype(np.float32, order="C")
    except FloatingPointError:
        rows = np.atleast_2d(array)
        with np.errstate(all="ignore"):
            row, column = np.argwhere(np.isinf(rows.astype(np.float32)))[0][:2]
        raise bad_value(int(row), int(column), rows[row, column]) from None


def bad_value(row: int, column: int, value: object) -> InvalidBatch:
    return InvalidBatch(
        f"found {value}; expected a finite number within float32's ±3.4e38",
        row=row,
        column=column,
    )


def row_of(indptr: NDArray[Any], entry: int) -> int:
    return int(np.searchsorted(indptr, entry, side="right")) - 1


def _from_scipy(matrix: Any) -> Sparse:
    if matrix.ndim == 1:
        matrix = matrix.reshape(1, -1)
    if matrix.ndim != 2:
        raise InvalidBatch(f"expected a vector or rows of vectors; found shape {matrix.shape}")
    if matrix.format == "csr":
        return sparse_batch(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])
    # Converting with SciPy would add repeated entries together, unseen.
    entries = matrix.tocoo()
    order = np.argsort(entries.row, kind="stable")
    indptr = np.searchsorted(entries.row[order], np.arange(matrix.shape[0] + 1))
    return sparse_batch(indptr, entries.col[order], entries.data[order], matrix.shape[1])


def sparse_batch(indptr: ArrayLike, indices: ArrayLike, values: ArrayLike, input_dim: int) -> Sparse:
    """Sparse rows from CSR arrays, in any order within a row. Repeated or out-of-range indices are errors."""
    starts, columns, numbers = np.asarray(indptr), np.asarray(indices), np.asarray(values)
    _check_layout(starts, columns, numbers)
    starts = starts.astype(np.int64, copy=False)
    if columns.size and (columns.min() < 0 or columns.max() >= input_dim):
        entry = int(np.argmax((columns < 0) | (columns >= input_dim)))
        row = row_of(starts, entry)
        raise InvalidBatch(f"found index {columns[entry]}; expected 0 to {input_dim - 1}", row=row)
    columns = columns.astype(np.int64, copy=False)
    follows = np.ones(columns.size + 1, dtype=bool)
    follows[starts] = False
    if (follows[1:-1] & (columns[1:] <= columns[:-1])).any():
        order = np.lexsort((columns, np.repeat(np.arange(starts.size - 1), np.diff(starts))))
        columns, numbers = columns[order], numbers[order]
        for entry in np.flatnonzero(follows[1:-1] & (columns[1:] == columns[:-1]))[:1]:
            row, column = row_of(starts, entry), int(columns[entry])
            raise InvalidBatch(f"index {column} is repeated", row=row, column=column)
    try:
        data = to_float32(numbers)
    except InvalidBatch as error:
        if not isinstance(place := error.context.get("column"), int):
            raise
        raise bad_value(row_of(starts, place), int(columns[place]), numbers[place]) from None
    batch: Sparse = scipy.sparse.csr_array((data, columns, starts), shape=(starts.size - 1, input_dim))
    return batch


def _check_layout(starts: NDArray[Any], columns: NDArray[Any], numbers: NDArray[Any]) -> None:
    if starts.dtype.kind not in "iu" or (columns.size and columns.dtype.kind not in "iu"):
        raise InvalidBatch("sparse indices must be whole numbers")
    if columns.ndim != 1 or columns.shape != numbers.shape:
        raise InvalidBatch(
            f"found {columns.size} indices and {numbers.size} values; expected as many of each"
        )
    bounded = starts.ndim == 1 and starts.size > 0 and starts[0] == 0 and starts[-1] == columns.size
    if not bounded or (starts[1:] < starts[:-1]).any():
        raise InvalidBatch(f"sparse row offsets must rise from 0 to the number of values, {columns.size}")
