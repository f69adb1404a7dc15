"""The one pass over a tile's ratios. Loops that every pair goes through are kept free of branches."""

import math
from typing import Any

import numpy as np

from isosketch.analysis.measuring.rows import Floats, Indices
from isosketch.analysis.measuring.tiles import Tile
from isosketch.models.certificate import Histogram, Pair
from isosketch.sketch.kernels.compile import kernel

UNITS = 1e9
# A fine bin is the top bits of a float64: 2**14 bins an octave, over 64 octaves. The nudge keeps bin edges
# off round numbers, where structured data puts many ratios at once.
SHIFT = 38
FINE_BINS = 64 << 14
NUDGE = 104_993_999_003

LEVELS = (0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)
EXACT_QUANTILES_UP_TO = 1 << 20
WORST_PAIRS = 10
HISTOGRAM_BINS = 60


@kernel
def _excess(ratio: float) -> float:
    """|ratio − 1| in units of the ninth decimal."""
    return float(abs(np.rint(ratio * UNITS) - UNITS))


@kernel
def _divide(original: Floats, projected: Floats, own_floor: float, floors: Floats, line: Floats) -> int:
    """Write a run of ratios, and count the pairs among them that have none."""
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
    """Add one or more ratios to the sums, place by place, and to the fine bins. Returns their extremes."""
    # Floats that are not negative are ordered as their bits are, and integer extremes vectorise.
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
def scan(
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
    """Tally one tile. Its ratios are written to ``ratios`` if they fit, and its worst pairs in order."""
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
        largest = max(_excess(low), _excess(high))
        if largest > allowed:
            for at in range(count):
                violations += _excess(line[at]) > allowed
        for at in range(count if largest > worst[-1] else 0):
            excess, place = _excess(line[at]), len(worst) - 1
            if excess > worst[place]:
                while place > 0 and excess > worst[place - 1]:
                    worst[place], worst_at[place] = worst[place - 1], worst_at[place - 1]
                    place -= 1
                worst[place], worst_at[place] = excess, row * width + start + (columns[at] if gaps else at)
        for at in range(count if pairs + count <= len(ratios) else 0):
            ratios[pairs + at] = line[at]
        pairs += count
    return pairs, duplicates, unresolved, violations, least, most, totals.sum(), squares.sum()


def rounded(value: float) -> float:
    """Ten significant digits: more than a figure is good for, and fewer than BLAS kernels differ in."""
    return float(f"{value:.10g}")


class Tally:
    """Takes tiles of at most ``capacity`` pairs in all. ``typical`` is a rough size of their ratios."""

    def __init__(self, eps: float | None, capacity: int, squared: bool, typical: float = 1.0) -> None:
        self.pairs = self.duplicates = self.unresolved = self.violations = 0
        self._squared = squared
        self._allowed = math.inf if eps is None else _units_within(eps)
        self._pivot = typical
        octave = 16 * round(math.log2(typical) / 16) if 1e-200 < typical < 1e200 else 0
        self._first_bin = (1023 + octave - 32) << 14
        self._fine = np.zeros(FINE_BINS, dtype=np.int64)
        self._ratios = np.empty(capacity if capacity <= EXACT_QUANTILES_UP_TO else 0)
        self._least, self._most, self._total, self._squares = math.inf, 0.0, 0.0, 0.0
        self._worst: list[tuple[float, tuple[int, int], tuple[int, int], float, float]] = []

    def add(self, tile: Tile) -> None:
        first_floor, second_floor = tile.floors
        if tile.drawn_at is not None:
            first_floor, second_floor = np.zeros(1), np.maximum(first_floor, second_floor)
        worst, worst_at = np.full(WORST_PAIRS, -1.0), np.zeros(WORST_PAIRS, dtype=np.int64)
        pairs, duplicates, unresolved, violations, least, most, total, squares = scan(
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
        for excess, at in zip(worst[:pairs].tolist(), worst_at[:pairs].tolist(), strict=True):
            rows = int(first.flat[at]), int(second.flat[at])
            # Ties are settled by an order that does not depend on how the pairs were cut into tiles.
            order = rows if tile.drawn_at is None else (tile.drawn_at + at, 0)
            self._worst.append((-excess, order, rows, tile.original.flat[at], tile.projected.flat[at]))
        self._worst = sorted(self._worst)[:WORST_PAIRS]

    @property
    def max_distortion(self) -> float:
        return -self._worst[0][0] / UNITS + 0.0

    @property
    def std_ratio(self) -> float:
        return rounded(math.sqrt(max(0.0, self._squares / self.pairs - (self._total / self.pairs) ** 2)))

    def plain(self, distance: float) -> float:
        return rounded(math.sqrt(distance) if self._squared else distance)

    def figures(self) -> dict[str, Any]:
        """The fields of ``Measured`` that describe the ratios; none if there was no ratio."""
        if not self.pairs:
            return {}
        worst = {
            rows: Pair(
                rows=rows, original=self.plain(old), projected=self.plain(new), ratio=rounded(new / old)
            )
            for _, _, rows, old, new in self._worst
        }
        edges, below = self._cumulative()
        return {
            "min_ratio": rounded(self._least),
            "max_ratio": rounded(self._most),
            "mean_ratio": rounded(self._pivot + self._total / self.pairs),
            "std_ratio": self.std_ratio,
            "max_distortion": self.max_distortion,
            "plain_range": (self.plain(self._least), self.plain(self._most)),
            "worst_pair": next(iter(worst)),
            "worst_pairs": list(worst.values()),
            "quantiles": dict(
                zip(map(str, LEVELS), map(rounded, self._quantiles(edges, below)), strict=True)
            ),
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
        return Histogram(
            edges=[rounded(edge) for edge in edges[chosen]], counts=np.diff(below[chosen]).tolist()
        )


def _units_within(eps: float) -> float:
    """The most units that ``max_distortion`` can show without exceeding eps."""
    units = round(eps * UNITS)
    return float(units if units / UNITS <= eps else units - 1)
