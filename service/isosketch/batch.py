"""Converting what users pass in to a batch: float32 rows, dense or sparse.

SciPy is imported only for sparse rows, so that the client can send dense rows without it.
"""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isosketch.errors import InvalidBatch, quote

if TYPE_CHECKING:
    import scipy.sparse

Dense: TypeAlias = NDArray[np.float32]
Sparse: TypeAlias = "scipy.sparse.csr_array[np.float32, tuple[int, int]]"
Batch: TypeAlias = "Dense | Sparse"
"""A batch has two dimensions. A sparse row has sorted int64 indices, and none is repeated."""


def as_batch(vectors: Any, input_dim: int | None = None) -> Batch:
    """Convert what a user holds. The caller checks for NaN and infinity.

    It may be an array, nested lists, a SciPy sparse matrix, rows of ``{"indices": …, "values": …}``, or a
    table or data frame with one column of vectors.
    """
    if type(vectors) is not np.ndarray:
        vectors = _vector_column(vectors)
    batch = _from_scipy(vectors) if is_sparse(vectors) else _from_array(vectors, input_dim)
    if input_dim is not None and batch.shape[1] != input_dim:
        raise InvalidBatch(
            f"rows have {batch.shape[1]} values; expected input_dim {input_dim}",
            found=batch.shape[1],
            expected=input_dim,
        )
    return batch


def shaped_like(vectors: Any, rows: NDArray[Any]) -> NDArray[Any]:
    """Return ``rows``, or its only row if ``vectors`` was a single one-dimensional vector."""
    if len(rows) != 1 or _column_names(vectors) is not None:
        return rows
    if isinstance(vectors, Mapping):
        return rows[0]  # type: ignore[no-any-return]
    is_single = np.ndim(vectors) == 1 and (is_sparse(vectors) or isinstance(np.asarray(vectors)[0], Real))
    return rows[0] if is_single else rows


def append_row(batch: Batch, row: Any) -> Batch:
    last = as_batch(row, batch.shape[1])
    if isinstance(batch, np.ndarray) and isinstance(last, np.ndarray):
        return np.concatenate([batch, last])
    from scipy.sparse import csr_array, vstack

    return as_batch(vstack([csr_array(batch), csr_array(last)]))


def is_sparse(vectors: Any) -> bool:
    if not hasattr(vectors, "tocoo"):  # Every SciPy sparse format has this method.
        return False
    from scipy.sparse import issparse

    return issparse(vectors)


def _column_names(table: Any) -> list[Any] | None:
    """The columns of a table of pyarrow or Hugging Face datasets, or of a frame of pandas or polars."""
    for attribute in ("column_names", "columns"):
        if hasattr(type(table), attribute):  # A pandas Series would answer with the item of that label.
            return list(getattr(table, attribute))
    return None


def _vector_column(table: Any) -> Any:
    """A table's column of vectors. Anything else, such as a frame of numbers, is returned as it is."""
    names = _column_names(table)
    if names is None or len(set(names)) < len(names):
        return table
    found = [name for name in names if _holds_vectors(str(name), table[name])]
    if len(found) > 1:
        listed = ", ".join(quote(str(name)) for name in found)
        raise InvalidBatch(f"the columns {listed} could each hold the vectors; pass only one of them")
    return table[found[0]] if found else table


def _holds_vectors(name: str, column: Any) -> bool:
    values = (value.as_py() if hasattr(value, "as_py") else value for value in column)
    first: Any = next((value for value in values if value is not None), None)
    if isinstance(first, Real):
        return False
    if name.lower().endswith(("embedding", "embeddings", "vector", "vectors")):
        return True
    if isinstance(first, Mapping):
        return first.keys() == {"indices", "values"}
    has_items = hasattr(first, "__len__") and not isinstance(first, str | bytes) and len(first) > 0
    return has_items and isinstance(first[0], Real)


def _from_rows(rows: Any, input_dim: int | None) -> Sparse:
    """Rows of which at least one is ``{"indices": …, "values": …}``."""
    if input_dim is None:
        raise InvalidBatch(
            "sparse rows do not state their width; pass a scipy.sparse.csr_array", needs="input_dim"
        )
    indices, values = [], []
    for number, row in enumerate(rows):
        try:
            pair = _sparse_pair(row, input_dim)
        except InvalidBatch as error:
            raise error.at(row=number) from None
        indices.append(pair[0])
        values.append(pair[1])
    indptr = np.cumsum([0, *map(len, indices)])
    return sparse_batch(indptr, np.concatenate(indices), np.concatenate(values), input_dim)


def _sparse_pair(row: Any, input_dim: int) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
    if not isinstance(row, Mapping):
        (dense,) = np.asarray(as_batch([row], input_dim))
        return np.flatnonzero(dense), dense[dense != 0]
    if row.keys() != {"indices", "values"}:
        found = ", ".join(quote(str(name)) for name in list(row)[:6])
        raise InvalidBatch(f'found the keys {found}; expected "indices" and "values"')
    try:
        indices = np.asarray(row["indices"])
    except ValueError:
        indices = np.asarray(None)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InvalidBatch("sparse indices must be a list of whole numbers")
    (values,) = np.asarray(as_batch([row["values"]]))
    if len(values) != len(indices):
        raise InvalidBatch(f"found {len(indices)} indices and {len(values)} values; expected as many of each")
    return indices.astype(np.int64), values


def _from_array(vectors: Any, input_dim: int | None) -> Batch:
    if type(vectors) is not np.ndarray:
        if hasattr(vectors, "to_list") and isinstance(first := next(iter(vectors), None), dict):
            # polars would make an array with a column for each field of these records.
            vectors = vectors.to_list() if "indices" in first else vectors
        rows = vectors if isinstance(vectors, list | tuple) else [vectors]
        if any(issubclass(kind, np.ma.MaskedArray | Mapping) for kind in set(map(type, rows))):
            if any(map(np.ma.is_masked, rows)):
                raise InvalidBatch("the array has masked values; expected a number in every place")
            if any(isinstance(row, Mapping) for row in rows):
                return _from_rows(rows, input_dim)
    try:
        array = np.asarray(vectors)
    except ValueError:
        raise _ragged_error(vectors, input_dim) from None
    if array.ndim == 0:
        raise InvalidBatch(f"expected a vector or rows of vectors; found a {type(vectors).__name__}")
    if array.dtype == object and not isinstance(vectors, list | tuple):
        # This is a column of vectors, or a frame with nullable types.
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
    try:
        import scipy.sparse
    except ModuleNotFoundError:  # isosketch-client does not require it.
        raise ModuleNotFoundError("sparse rows need SciPy: pip install scipy", name="scipy") from None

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
