"""Converting what users pass in to a batch: float32 rows, dense or sparse.

SciPy is imported only for sparse rows, so that the client can send dense rows without it.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isosketch.errors import InvalidBatch

if TYPE_CHECKING:
    import scipy.sparse

Dense: TypeAlias = NDArray[np.float32]
Sparse: TypeAlias = "scipy.sparse.csr_array[np.float32, tuple[int, int]]"
Batch: TypeAlias = "Dense | Sparse"
"""A batch has two dimensions. A sparse row has sorted int64 indices, and none is repeated."""


def as_batch(vectors: Any, input_dim: int | None = None) -> Batch:
    """Convert an array, nested lists or a SciPy sparse matrix. The caller checks for NaN and infinity."""
    batch = _from_scipy(vectors) if _is_sparse(vectors) else _from_array(vectors, input_dim)
    if input_dim is not None and batch.shape[1] != input_dim:
        raise InvalidBatch(
            f"rows have {batch.shape[1]} values; expected input_dim {input_dim}",
            found=batch.shape[1],
            expected=input_dim,
        )
    return batch


def shaped_like(vectors: Any, rows: NDArray[Any]) -> NDArray[Any]:
    """Return ``rows``, or its only row if ``vectors`` was a single one-dimensional vector."""
    if len(rows) != 1 or np.ndim(vectors) != 1:
        return rows
    is_single = _is_sparse(vectors) or np.ndim(next(iter(vectors))) == 0
    return rows[0] if is_single else rows


def append_row(batch: Batch, row: Any) -> Batch:
    last = as_batch(row, batch.shape[1])
    if isinstance(batch, np.ndarray) and isinstance(last, np.ndarray):
        return np.concatenate([batch, last])
    from scipy.sparse import csr_array, vstack

    return as_batch(vstack([csr_array(batch), csr_array(last)]))


def _is_sparse(vectors: Any) -> bool:
    if not hasattr(vectors, "tocoo"):  # Every SciPy sparse format has this method.
        return False
    from scipy.sparse import issparse

    return issparse(vectors)


def _from_array(vectors: Any, input_dim: int | None) -> Dense:
    if type(vectors) is not np.ndarray and np.ma.is_masked(vectors):
        raise InvalidBatch("the array has masked values; expected a number in every place")
    try:
        array = np.asarray(vectors)
    except ValueError:
        raise _ragged_error(vectors, input_dim) from None
    if array.ndim == 0:
        raise InvalidBatch(f"expected a vector or rows of vectors; found a {type(vectors).__name__}")
    if array.dtype == object and not isinstance(vectors, list | tuple):
        # This is a pandas column of vectors, or a frame with nullable types.
        return _from_array(array.tolist(), input_dim)
    if array.ndim == 1:
        array = array.reshape(1, -1) if array.size else array.reshape(0, input_dim or 0)
    if array.ndim != 2:
        raise InvalidBatch(f"expected a vector or rows of vectors; found shape {array.shape}")
    if isinstance(vectors, list | tuple) and array.size and array.dtype.kind in "fiu":
        _refuse_booleans(vectors if np.ndim(vectors[0]) else [vectors], array)
    return to_float32(array)


def _refuse_booleans(rows: Any, array: NDArray[Any]) -> None:
    # In a list of numbers, NumPy silently converts True to 1.
    for row in np.flatnonzero(((array == 0) | (array == 1)).any(axis=1)):
        if isinstance(rows[row], list | tuple) and bool in (kinds := list(map(type, rows[row]))):
            raise bad_value(int(row), kinds.index(bool), rows[row][kinds.index(bool)])


def _ragged_error(rows: Any, input_dim: int | None) -> InvalidBatch:
    for number, row in enumerate(rows):
        if not hasattr(row, "__len__"):
            return InvalidBatch(f"found a {type(row).__name__}; expected numbers", row=number)
        input_dim = input_dim or len(row)
        if len(row) != input_dim:
            return InvalidBatch(f"found {len(row)} values; expected {input_dim}", row=number)
    return InvalidBatch("a row holds a nested list; expected numbers")


def to_float32(array: NDArray[Any]) -> Dense:
    """Round to float32 in C order. Raise InvalidBatch for a finite value that float32 cannot hold."""
    if array.dtype == np.float32:
        return array if array.flags.c_contiguous and array.flags.aligned else np.array(array, order="C")
    if array.dtype.kind not in "fiu":
        raise InvalidBatch(f"expected real numbers; found values of type {array.dtype}")
    if array.dtype.itemsize >= 8:
        # A JSON number is rounded to float64 and then to float32. Wide types must give the same result.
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
    problem = f"found {value}; expected a finite number within float32's ±3.4e38"
    return InvalidBatch(problem, row=row, column=column)


def row_of(indptr: NDArray[Any], entry: int) -> int:
    """The row of a CSR matrix that holds its stored value number ``entry``."""
    return int(np.searchsorted(indptr, entry, side="right")) - 1


def _from_scipy(matrix: Any) -> Sparse:
    if matrix.ndim == 1:
        matrix = matrix.reshape(1, -1)
    if matrix.ndim != 2:
        raise InvalidBatch(f"expected a vector or rows of vectors; found shape {matrix.shape}")
    if matrix.format == "csr":
        return sparse_batch(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])
    # SciPy's own conversion would silently add repeated entries together.
    entries = matrix.tocoo()
    order = np.argsort(entries.row, kind="stable")
    indptr = np.searchsorted(entries.row[order], np.arange(matrix.shape[0] + 1))
    return sparse_batch(indptr, entries.col[order], entries.data[order], matrix.shape[1])


def sparse_batch(indptr: ArrayLike, indices: ArrayLike, values: ArrayLike, input_dim: int) -> Sparse:
    """Build sparse rows from CSR arrays. A row's indices may have any order, but must be distinct."""
    import scipy.sparse

    starts, columns, numbers = np.asarray(indptr), np.asarray(indices), np.asarray(values)
    _check_layout(starts, columns, numbers)
    starts = starts.astype(np.int64, copy=False)
    if columns.size and (columns.min() < 0 or columns.max() >= input_dim):
        entry = int(np.argmax((columns < 0) | (columns >= input_dim)))
        row = row_of(starts, entry)
        raise InvalidBatch(f"found index {columns[entry]}; expected 0 to {input_dim - 1}", row=row)
    columns = columns.astype(np.int64, copy=False)
    continues_row = np.ones(columns.size + 1, dtype=bool)
    continues_row[starts] = False
    if (continues_row[1:-1] & (columns[1:] <= columns[:-1])).any():
        order = np.lexsort((columns, np.repeat(np.arange(starts.size - 1), np.diff(starts))))
        columns, numbers = columns[order], numbers[order]
        if (repeated := continues_row[1:-1] & (columns[1:] == columns[:-1])).any():
            entry = int(repeated.argmax())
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
