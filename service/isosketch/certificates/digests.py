"""The digests that tie a certificate to its rows and their sketches."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from isosketch.analysis.measuring.rows import densify
from isosketch.batch import Batch
from isosketch.models.certificate import Form
from isosketch.work import blocks

WIDEST_DENSE_FORM = 1 << 14
"""A sparse batch with at most this many columns is hashed as if it were dense."""


class Digests:
    """The running SHA-256 of the input rows and of their sketches, as docs/certificates.md defines them."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.input, self.output = hashlib.sha256(), hashlib.sha256()

    def add(self, batch: Batch, sketches: NDArray[Any]) -> None:
        n_rows, width = batch.shape
        if self.form == "sparse" and not isinstance(batch, np.ndarray):
            width = 1 + batch.nnz // max(n_rows, 1)
        for block in blocks(n_rows, width + sketches.shape[1]):
            if self.form == "dense":
                self.input.update(np.ascontiguousarray(densify(batch[block]), dtype="<f4").data)
            else:
                self.input.update(_sparse_form(csr_array(batch[block])).data)
            self.output.update(np.ascontiguousarray(sketches[block], sketches.dtype.newbyteorder("<")).data)


def input_form(batch: Batch) -> Form:
    """The layout in which a batch is hashed."""
    return "dense" if isinstance(batch, np.ndarray) or batch.shape[1] <= WIDEST_DENSE_FORM else "sparse"


def _sparse_form(rows: csr_array) -> NDArray[np.uint32]:
    """For each row, its count of non-zeros, then the index and float32 value of each, as 32-bit words."""
    kept = rows.data != 0
    starts = np.concatenate([[0], np.cumsum(kept)])[rows.indptr]
    entries = np.empty((starts[-1], 2), dtype="<u4")
    entries[:, 0] = rows.indices[kept]
    entries[:, 1] = rows.data[kept].astype("<f4").view("<u4")
    return np.asarray(np.insert(entries.reshape(-1), 2 * starts[:-1], np.diff(starts)))
