"""Summarise the ratios of projected to original distances, in one pass over each tile.

The loops that run for every pair have no branches, so that they vectorise.
"""

import math
from typing import Any

import numpy as np

from isosketch.analysis.measuring.rows import Floats, Indices
from isosketch.analysis.measuring.tiles import Tile
from isosketch.models.certificate import Histogram, Pair
from isosketch.sketch.kernels.compile import kernel

UNITS = 1e9
"""Distortions are rounded to nine decimals before they are compared with eps."""
# Ratios are counted in fine bins, indexed by the top bits of their float64: 2**14 bins in each of 64 octaves.
# NUDGE moves the edges away from round numbers, where structured data has many equal ratios.
SHIFT = 38
FINE_BINS = 64 << 14
NUDGE = 104_993_999_003

LEVELS = (0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)
EXACT_QUANTILES_UP_TO = 1 << 20
WORST_PAIRS = 10
HISTOGRAM_BINS = 60


@kernel
def _distortion(ratio: float) -> float:
    """The distortion |ratio − 1|, as a whole number of billionths."""
    return float(abs(np.rint(ratio * UNITS) - UNITS))


@kernel
def _divide(original: Floats, projected: Floats, own_floor: float, floors: Floats, line: Floats) -> int:
    """Write the ratios of one row of a tile to ``line``. Return the number of pairs that have no ratio."""
    without = 0
    for at in range(len(original)):
        distance = original[at]
        line[at] = projected[at] / distance
        without += (distance == 0.0) | (distance < own_floor) | (distance < floors[at])
    return without


@kernel
def _summarise(
    line: Floats, pivot: float, totals: Floats, squares: Floats, first_bin: int, fine: Indices
) -> tuple[float, float]:
    """Add one or more ratios to the sums and to the fine bins. Return the smallest and the largest."""
    # Non-negative floats have the same order as their bits, and min and max vectorise for integers.
    bits = line.view(np.int64)
    least = most = bits[0]
    for at in range(len(line)):
        least, most = min(least, bits[at]), max(most, bits[at])
    for at in range(len(line)):
        deviation = min(line[at] - pivot, 1e140)
        totals[at] += deviation
        squares[at] += deviation * deviation
    for at in range(len(line)):
        fine[np.uint64(min(max(((bits[at] + NUDGE) >> SHIFT) - first_bin, 0), FINE_BINS - 1))] += 1
    return float(np.int64(least).view(np.float64)), float(np.int64(most).view(np.float64))


@kernel
def _scan(
    original: Floats,
    projected: Floats,
    first_floor: Floats,
    second_floor: Floats,
    above_diagonal: bool,
    allowed: float,
    pivot: float,
    first_bin: int,
    fine: Indices,
    ratios: Floats,
    worst: Floats,
    worst_at: Indices,
) -> tuple[int, int, int, int, float, float, float, float]:
    """Tally one tile.

    The ratios are written to ``ratios`` if they fit. The largest distortions are written to ``worst`` in
    falling order, and their positions in the flattened tile to ``worst_at``.

    Returns:
        The counts of pairs with a ratio, duplicates, unresolved pairs and violations. Then the smallest and
        largest ratio, and the sums of ``ratio - pivot`` and of its square.
    """
    pairs = duplicates = unresolved = violations = 0
    least, most, width = np.inf, 0.0, original.shape[1]
    line, totals, squares = np.empty(width), np.zeros(width), np.zeros(width)
    columns = np.empty(width, dtype=np.int64)
    for row in range(original.shape[0]):
        start = row + 1 if above_diagonal else 0
        distances, floors = original[row, start:], second_floor[start:]
        count = width - start
        gaps = _divide(distances, projected[row, start:], first_floor[row], floors, line)
        if gaps:
            count = 0
            for at in range(width - start):
                if distances[at] == 0.0:
                    duplicates += 1
                elif distances[at] < max(first_floor[row], floors[at]):
                    unresolved += 1
                else:
                    line[count], columns[count] = line[at], at
                    count += 1
        if not count:
            continue
        low, high = _summarise(line[:count], pivot, totals, squares, first_bin, fine)
        least, most = min(least, low), max(most, high)
        largest = max(_distortion(low), _distortion(high))
        if largest > allowed:
            for at in range(count):
                violations += _distortion(line[at]) > allowed
        for at in range(count if largest > worst[-1] else 0):
            distortion, place = _distortion(line[at]), len(worst) - 1
            if distortion > worst[place]:
                while place > 0 and distortion > worst[place - 1]:
                    worst[place], worst_at[place] = worst[place - 1], worst_at[place - 1]
                    place -= 1
                worst[place], worst_at[place] = (
                    distortion,
                    row * width + start + (columns[at] if gaps else at),
                )
        for at in range(count if pairs + count <= len(ratios) else 0):
            ratios[pairs + at] = line[at]
        pairs += count
    return pairs, duplicates, unresolved, violations, least, most, totals.sum(), squares.sum()


def rounded(value: float) -> float:
    """Round to ten significant digits. That keeps a figure's accuracy and hides most BLAS differences."""
    return float(f"{value:.10g}")


class Tally:
    """Running statistics of the ratios in a series of tiles.

    Args:
        eps: The distortion above which a pair is a violation, or None to count no violations.
        capacity: The most pairs that all the tiles together will hold.
        squared: Whether the distances are squared.
        typical: A rough value of the ratios. The sums and the fine bins are centred on it.
    """

    def __init__(self, eps: float | None, capacity: int, squared: bool, typical: float = 1.0) -> None:
        self.pairs = self.duplicates = self.unresolved = self.violations = 0
        self._squared, self._pivot = squared, typical
        self._allowed = math.inf if eps is None else _units_within(eps)
        octave = 16 * round(math.log2(typical) / 16) if 1e-200 < typical < 1e200 else 0
        self._first_bin = (1023 + octave - 32) << 14
        self._fine = np.zeros(FINE_BINS, dtype=np.int64)
        self._ratios = np.empty(capacity if capacity <= EXACT_QUANTILES_UP_TO else 0)
        self._least, self._most, self._total, self._squares = math.inf, 0.0, 0.0, 0.0
        # Each entry is (-distortion, order among ties, rows, original distance, projected distance).
        self._worst: list[tuple[float, tuple[int, int], tuple[int, int], float, float]] = []

    def add(self, tile: Tile) -> None:
        first_floor, second_floor = tile.floors
        if tile.drawn_at is not None:
            first_floor, second_floor = np.zeros(1), np.maximum(first_floor, second_floor)
        worst, worst_at = np.full(WORST_PAIRS, -1.0), np.zeros(WORST_PAIRS, dtype=np.int64)
        pairs, duplicates, unresolved, violations, least, most, total, squares = _scan(
            tile.original,
            tile.projected,
            first_floor,
            second_floor,
            tile.symmetric,
            self._allowed,
            self._pivot,
            self._first_bin,
            self._fine,
            self._ratios[self.pairs :],
            worst,
            worst_at,
        )
        self.pairs += pairs
        self.duplicates += duplicates
        self.unresolved += unresolved
        self.violations += violations
        self._least, self._most = min(self._least, least), max(self._most, most)
        self._total += total
        self._squares += squares

        first, second = np.broadcast_arrays(tile.first, tile.second)
        for distortion, at in zip(worst[:pairs].tolist(), worst_at[:pairs].tolist(), strict=True):
            rows = int(first.flat[at]), int(second.flat[at])
            # Break ties in an order that does not depend on how the pairs were split into tiles.
            order = rows if tile.drawn_at is None else (tile.drawn_at + at, 0)
            self._worst.append((-distortion, order, rows, tile.original.flat[at], tile.projected.flat[at]))
        self._worst = sorted(self._worst)[:WORST_PAIRS]

    @property
    def max_distortion(self) -> float:
        return -self._worst[0][0] / UNITS + 0.0

    @property
    def std_ratio(self) -> float:
        return rounded(math.sqrt(max(0.0, self._squares / self.pairs - (self._total / self.pairs) ** 2)))

    def plain(self, distance: float) -> float:
        """A distance as a certificate shows it: not squared, and rounded."""
        return rounded(math.sqrt(distance) if self._squared else distance)

    def figures(self) -> dict[str, Any]:
        """The fields of ``Measured`` that describe the ratios. It is empty if no pair had a ratio."""
        if not self.pairs:
            return {}
        worst: dict[tuple[int, int], Pair] = {}  # A sample may draw one pair twice.
        for _, _, rows, original, projected in self._worst:
            plain = {"original": self.plain(original), "projected": self.plain(projected)}
            worst[rows] = Pair(rows=rows, ratio=rounded(projected / original), **plain)
        edges, below = self._cumulative()
        quantiles = self._quantiles(edges, below)
        return {
            "min_ratio": rounded(self._least),
            "max_ratio": rounded(self._most),
            "mean_ratio": rounded(self._pivot + self._total / self.pairs),
            "std_ratio": self.std_ratio,
            "max_distortion": self.max_distortion,
            "plain_range": (self.plain(self._least), self.plain(self._most)),
            "worst_pair": next(iter(worst)),
            "worst_pairs": list(worst.values()),
            "quantiles": dict(zip(map(str, LEVELS), map(rounded, quantiles), strict=True)),
            "histogram": self._histogram(edges, below),
        }

    def _cumulative(self) -> tuple[Floats, Indices]:
        """The edges of the fine bins in use, and how many ratios lie below each."""
        extremes = (np.array([self._least, self._most]).view(np.int64) + NUDGE) >> SHIFT
        low, high = np.clip(extremes - self._first_bin, 0, FINE_BINS - 1)
        edges = (((np.arange(low, high + 2) + self._first_bin) << SHIFT) - NUDGE).view(np.float64)
        edges[0], edges[-1] = min(edges[0], self._least), max(edges[-1], self._most * (1 + 1e-9))
        return edges, np.concatenate([[0], np.cumsum(self._fine[low : high + 1])])

    def _quantiles(self, edges: Floats, below: Indices) -> list[float]:
        if len(self._ratios):
            return list(np.quantile(self._ratios[: self.pairs], LEVELS))
        ranks = np.array(LEVELS) * (self.pairs - 1) + 0.5
        bins = np.searchsorted(below, ranks, side="right") - 1
        inside = (ranks - below[bins]) / (below[bins + 1] - below[bins])
        return list(np.clip(edges[bins] + inside * (edges[bins + 1] - edges[bins]), self._least, self._most))

    def _histogram(self, edges: Floats, below: Indices) -> Histogram:
        wanted = np.linspace(edges[0], edges[-1], HISTOGRAM_BINS + 1)[1:-1] * (1 + 1e-9)
        chosen = np.unique([0, *np.searchsorted(edges[:-1], wanted), len(edges) - 1])
        return Histogram(edges=list(map(rounded, edges[chosen])), counts=np.diff(below[chosen]).tolist())


def _units_within(eps: float) -> float:
    """The largest whole number of billionths that does not exceed eps."""
    units = round(eps * UNITS)
    return float(units if units / UNITS <= eps else units - 1)
