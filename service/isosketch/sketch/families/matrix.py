"""``matrix``: a stored matrix, imported or fitted. Its rows are rounded to 24 bits, as vectors are."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from isosketch.errors import DamagedRecord, InvalidSpec
from isosketch.sketch.families.family import Basis, Family, require
from isosketch.sketch.integer_transform import IntegerTransform
from isosketch.sketch.kernels.compile import frozen
from isosketch.sketch.kernels.lengths import row_units
from isosketch.sketch.stored import StoredMatrix, matrix_address, stored_shape
from isosketch.sketch.transform import MatrixCost, Once, Transform

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec


class _MatrixTransform(IntegerTransform):
    limbs = 2
    always_kept = True

    def __init__(self, spec: Spec, stored: bytes) -> None:
        super().__init__(spec)
        self._stored = stored
        self._loaded = Once(self._load)

    def _load(self) -> tuple[StoredMatrix, NDArray[np.float64]]:
        if matrix_address(self._stored) != self.spec.matrix:
            raise DamagedRecord(f"the bytes given for {self.spec.matrix} do not have that address")
        matrix = StoredMatrix.from_bytes(self._stored)
        return matrix, row_units(frozen(matrix.weights))

    def entries(self, columns: NDArray[np.int64]) -> NDArray[np.int32]:
        matrix, units = self._loaded.get()
        whole: NDArray[np.int32] = np.rint(matrix.weights[:, columns].T / units).astype(np.int32)
        return whole

    def scales(self) -> NDArray[np.float64]:
        return self._loaded.get()[1]

    def offset(self) -> NDArray[np.float64]:
        return self._loaded.get()[0].offset.copy()

    @property
    def cost(self) -> MatrixCost:
        cost = super().cost
        return MatrixCost(
            cost.nbytes + len(self._stored), cost.build_nbytes + len(self._stored), cost.build_work
        )


def _stored_bytes(address: str, dims: tuple[int, int], parts: Parts) -> bytes:
    stored = parts.get(address)
    if not isinstance(stored, bytes):
        raise InvalidSpec(f"parts lacks the bytes of the stored matrix {address}", missing_part=address)
    if (shape := stored_shape(stored)) != dims:
        raise InvalidSpec(
            f"{address} maps {shape[1]} values to {shape[0]}; the spec says {dims[1]} to {dims[0]}"
        )
    return stored


class Matrix(Family):
    name = "matrix"
    options = ("matrix", "method")
    max_input_dim = 2**24
    seeded = False
    nested = False

    def complete(self, fields: dict[str, Any], parts: Parts | None) -> dict[str, Any]:
        require(fields, "matrix", "method")
        fields = super().complete(fields, parts)
        if parts and fields["matrix"] in parts:
            _stored_bytes(fields["matrix"], (fields["output_dim"], fields["input_dim"]), parts)
        return fields

    def basis(self, spec: Spec) -> Basis:
        return "none"

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        return _MatrixTransform(spec, _stored_bytes(spec.needs[0], (spec.output_dim, spec.input_dim), parts))
