"""``hadamard``: rounds of a shuffle, signs and 16-point Hadamard transforms, then a random subset.

Every step is a rotation of exactly ``input_dim`` values, so nothing is padded.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from isosketch.batch import Batch, Dense, sparse_batch
from isosketch.sketch.families.family import Basis, Family
from isosketch.sketch.families.orthogonal import OrthogonalTransform
from isosketch.sketch.kernels import butterflies
from isosketch.sketch.kernels.butterflies import GROUP
from isosketch.sketch.kernels.compile import frozen
from isosketch.sketch.kernels.lanes import LANES
from isosketch.sketch.laws import RotationLaw
from isosketch.sketch.stream import Stream
from isosketch.sketch.transform import MatrixCost, Once, Transform
from isosketch.work import BLOCK_ENTRIES, blocks

if TYPE_CHECKING:
    from isosketch.sketch.spec import Parts, Spec

# Below this width a few groups mix badly, and a dense rotation is as fast.
MIN_BUTTERFLY_DIM = 64


def round_count(input_dim: int) -> int:
    """The rounds in which one value reaches every position, plus two. See benchmarks/hadamard_rounds.py."""
    return -(-(input_dim - 1).bit_length() // 4) + 2


def variance_bound(input_dim: int, output_dim: int) -> float:
    """A bound on the variance of the ratio over seeds, for any vector.

    For a unit vector y, a uniform subset has variance (d-k)/(k(d-1)) · (d·Σy⁴ - 1). A round maps the mean of
    Σy⁴ affinely, keeps a uniform rotation's 3/(d+2), and divides the distance from it by at least 16.
    """
    fourth = 3 / (input_dim + 2) + float(GROUP) ** -round_count(input_dim)
    return (input_dim - output_dim) / (output_dim * max(input_dim - 1, 1)) * (input_dim * fourth - 1)


class HadamardTransform(Transform):
    def __init__(self, spec: Spec, rounds: int) -> None:
        super().__init__(spec)
        self._rounds = rounds
        self._scale = math.sqrt(spec.input_dim / spec.output_dim)
        self._tables = Once(self._draw)

    def _draw(self) -> tuple[NDArray[np.int32], NDArray[np.float32], NDArray[np.int32]]:
        """The slot and the factor of each member of each group, and the slot of each output."""
        input_dim, stream = self.spec.input_dim, Stream(self.spec)
        positions = np.arange(input_dim)
        # The last group overlaps the one before it when 16 does not divide the width.
        grouped = input_dim - input_dim % GROUP
        members = positions if grouped == input_dim else np.r_[:grouped, input_dim - GROUP : input_dim]
        slots, places, factors = (positions * LANES).astype(np.int32), [], []
        for lane in range(self._rounds + 1):
            words = stream.words(np.arange(len(members)), 2, "<u8", lane)
            slots = slots[np.argsort(words[:input_dim, 0], kind="stable")]
            if lane < self._rounds:
                places.append(slots[members])
                factors.append(np.where(words[:, 1] & 1, np.float32(-0.25), np.float32(0.25)))
        return np.concatenate(places), np.concatenate(factors), slots[: self.spec.output_dim].copy()

    @property
    def cost(self) -> MatrixCost:
        entries = self._rounds * (self.spec.input_dim + GROUP)
        kept = 8 * entries + 4 * self.spec.output_dim + 4096
        return MatrixCost(kept, 2 * kept + 64 * self.spec.input_dim, 200 * entries)

    def work(self, rows: int, nonzeros: int | None) -> int:
        # Slots that have left the CPU's cache are several times slower.
        nanoseconds = 0.15 if self.spec.input_dim <= 2**14 else 1.0
        return int((rows + LANES) * self.spec.input_dim * (self._rounds + 2) * nanoseconds)

    def prepare(self) -> None:
        self._tables.get()

    def apply(self, batch: Batch) -> Dense:
        out = np.empty((batch.shape[0], self.spec.output_dim), dtype=np.float32)
        if isinstance(batch, np.ndarray):
            butterflies.transform(frozen(batch), *self._tables.get(), self._scale, out)
            return out
        for some in blocks(len(out), self.spec.input_dim, max(BLOCK_ENTRIES, LANES * self.spec.input_dim)):
            out[some] = self.apply(batch[some].toarray())
        return out

    def columns(self, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        ones = np.ones(len(indices), dtype=np.float32)
        axes = sparse_batch(np.arange(len(indices) + 1), indices, ones, self.spec.input_dim)
        return self.apply(axes).astype(np.float64)


class Hadamard(Family):
    name = "hadamard"
    # Simulation shows this law. No theorem does.
    law = RotationLaw
    max_input_dim = 2**20
    expands = False

    def basis(self, spec: Spec) -> Basis:
        return "beta" if spec.input_dim < MIN_BUTTERFLY_DIM else "chebyshev-hadamard"

    def transform(self, spec: Spec, parts: Parts) -> Transform:
        if spec.input_dim < MIN_BUTTERFLY_DIM:
            return OrthogonalTransform(spec)
        return HadamardTransform(spec, round_count(spec.input_dim))
