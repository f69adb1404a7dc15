"""Projections, data and a slow, obvious measurement that the tests of this package share."""

from fractions import Fraction
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array

from isosketch.batch import as_batch
from isosketch.certificates.issue import certify
from isosketch.models.certificate_2 import CertifyRequest
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec
from isosketch.sketch.stored import StoredMatrix, matrix_address


def projector(input_dim, output_dim, family="gaussian", seed=0, **fields):
    return Projector(dict(family=family, input_dim=input_dim, output_dim=output_dim, seed=seed, **fields))


def stored(weights, offset=None, method="import"):
    offset = np.zeros(len(weights)) if offset is None else offset
    data = StoredMatrix(np.asarray(weights, np.float32), offset).to_bytes()
    output_dim, input_dim = np.shape(weights)
    address = matrix_address(data)
    spec = {"family": "matrix", "matrix": address, "method": method}
    return Projector(spec | {"input_dim": input_dim, "output_dim": output_dim}, {address: data})


def chain(*stages, **fields):
    parts = {
        address: part for stage in stages for address, part in {stage.id: stage.spec, **stage.parts}.items()
    }
    spec = Spec.parse({"family": "chain", "stages": [stage.id for stage in stages], **fields}, parts)
    return Projector(spec, parts)


def certified(projection, rows, key=None, **options):
    batch = as_batch(rows)
    return certify(projection, batch, projection.project(batch), CertifyRequest(**options), key)


def normal_rows(n_rows, dim, seed=0):
    return np.random.default_rng(seed).standard_normal((n_rows, dim), dtype=np.float32)


def topic_rows(n_rows, dim, seed=0):
    """Rows near a few directions, as embeddings are."""
    generator = np.random.default_rng(seed)
    rows = generator.standard_normal((n_rows, 12)) @ generator.standard_normal((12, dim))
    return (rows + 0.3 * generator.standard_normal((n_rows, dim))).astype(np.float32)


def sparse_rows(n_rows, nonzeros, input_dim, vocabulary=400, seed=0):
    """Sparse rows over columns spread up to the last, and the same rows without their empty columns."""
    generator = np.random.default_rng(seed)
    narrow = np.zeros((n_rows, vocabulary), np.float32)
    for row in narrow:
        row[generator.choice(vocabulary, nonzeros, replace=False)] = generator.standard_normal(nonzeros)
    packed = csr_array(narrow)
    columns = np.linspace(0, input_dim - 1, vocabulary).astype(np.int64)[packed.indices]
    return csr_array((packed.data, columns, packed.indptr), shape=(n_rows, input_dim)), narrow


def exact_ratios(rows, sketches):
    """Each pair's ratio in rational arithmetic, or "duplicate"."""

    def squared(one, other):
        return sum((Fraction(float(a)) - Fraction(float(b))) ** 2 for a, b in zip(one, other, strict=True))

    found = {}
    for i, j in combinations(range(len(rows)), 2):
        distance = squared(rows[i], rows[j])
        if distance == 0:
            found[i, j] = "duplicate"
        else:
            found[i, j] = float(squared(sketches[i], sketches[j]) / distance)
    return found
