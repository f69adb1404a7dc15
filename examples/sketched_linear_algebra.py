"""Solve a least-squares problem from three parties' small sketches, and compute a randomized SVD.

Needs no service.
"""

import numpy as np

from isosketch.linalg import randomized_svd, sketch_rows, solve_sketch

rng = np.random.default_rng(0)
features = rng.normal(size=(60_000, 20))
targets = features @ rng.normal(size=20) + rng.normal(size=60_000)

# The parties agree on this spec and on their row numbers. Each sends 2,000 rows in place of its 20,000.
spec = {"family": "sparse", "input_dim": 2**32, "output_dim": 2000, "seed": 1}
rows = np.column_stack([features, targets])
sketches = [sketch_rows(rows[start : start + 20_000], spec, offset=start) for start in (0, 20_000, 40_000)]
solution = solve_sketch(sum(sketches))

growth = np.square(features @ solution - targets).sum() / np.linalg.lstsq(features, targets)[1][0]
print(f"squared residual: {growth:.4f} times the least; Gaussian theory expects {1 + 20 / (2000 - 21):.4f}")

# An output_dim of 20 for rank 10 gives an oversampling of 10.
matrix = rng.normal(size=(2000, 500)) / np.arange(1, 501)
u, s, vt = randomized_svd(matrix, {"family": "gaussian", "input_dim": 500, "output_dim": 20, "seed": 1}, 10)
excess = np.linalg.norm(matrix - u * s @ vt) / np.linalg.norm(np.linalg.svdvals(matrix)[10:])
print(f"error of rank 10: {excess:.6f} times the least possible")
