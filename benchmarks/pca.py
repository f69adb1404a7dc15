"""Where PCA wins and where a random projection does, on rows that the fit has not seen.

    python benchmarks/pca.py [EMBEDDINGS_FILE]

Without a file it uses the shipped sample.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from isosketch import Projector, sample
from isosketch.analysis.fits import fit
from isosketch.certificates.issue import certify
from isosketch.formats.files import read_file
from isosketch.models.certificate import CertifyOptions
from isosketch.models.operations import FitOptions

OUTPUT_DIM = 128


def cases(embeddings: Any) -> Iterator[tuple[str, Any, Any]]:
    """A name, the rows to fit on, and the rows to measure."""
    rng = np.random.default_rng(0)
    fitting, unseen = np.array_split(rng.permutation(embeddings), 2)
    yield "embeddings", fitting, unseen
    # The half on one side of the main axis of variation, then the other: the topics have changed.
    centred = embeddings - embeddings.mean(axis=0)
    along = centred @ np.linalg.svd(centred, full_matrices=False).Vh[0]
    before, after = np.array_split(embeddings[np.argsort(along)], 2)
    yield "embeddings, other topics", before, after
    yield "embeddings, another model (axes shuffled)", fitting, unseen[:, rng.permutation(unseen.shape[1])]
    before, after = np.array_split(rng.normal(size=embeddings.shape).astype(np.float32), 2)
    yield "isotropic", before, after


def main(embeddings: Any) -> None:
    n_rows, input_dim = embeddings.shape
    print(f"{n_rows:,} rows, {input_dim} → {OUTPUT_DIM}; half to fit, half to measure\n")
    print("| data | map | recall@10 | ratios | worst pair | worst pair at the best scale |")
    print("|---|---|---|---|---|---|")
    random = Projector({"family": "orthogonal", "input_dim": input_dim, "output_dim": OUTPUT_DIM, "seed": 1})
    for name, fitting, unseen in cases(embeddings):
        unseen = np.ascontiguousarray(unseen)
        pca = Projector(*fit(fitting, FitOptions(method="pca", output_dim=OUTPUT_DIM)))
        for label, projector in {"PCA": pca, "orthogonal": random}.items():
            measured = certify(
                projector, unseen, projector.project(unseen), CertifyOptions(neighbors=10)
            ).measured
            low, high = measured.min_ratio, measured.max_ratio
            # PCA only shrinks. One factor, chosen with hindsight, takes that part of its distortion away.
            print(
                f"| {name} | {label} | {measured.neighbors.recall:.2f} | {low:.2f}–{high:.2f} "
                f"| {measured.max_distortion:.2f} | {(high - low) / (high + low):.2f} |"
            )


if __name__ == "__main__":
    main(read_file(Path(sys.argv[1])) if sys.argv[1:] else sample.load())
