"""The rows with the least distances so far, as one heap for each query."""

import numpy as np
from numpy.typing import NDArray

from isosketch.sketch.kernels.compile import kernel


@kernel
def keep_least(
    distances: NDArray[np.float64], first_row: int, best: NDArray[np.float64], rows: NDArray[np.int64]
) -> None:
    """Offer ``distances`` (queries, n), of the rows from ``first_row`` on, to the queries' heaps.

    The worst entry of a heap is at its top. Of two equal distances, the later row is the worse.
    """
    size = best.shape[1]
    for q in range(distances.shape[0]):
        offered, heap, numbers, worst = distances[q], best[q], rows[q], best[q, 0]
        for r in range(offered.size):
            if offered[r] >= worst:
                continue
            at = 0
            while 2 * at + 1 < size:
                child = 2 * at + 1
                if child + 1 < size and (heap[child + 1], numbers[child + 1]) > (heap[child], numbers[child]):
                    child += 1
                if heap[child] <= offered[r]:
                    break
                heap[at], numbers[at], at = heap[child], numbers[child], child
            heap[at], numbers[at] = offered[r], first_row + r
            worst = heap[0]
