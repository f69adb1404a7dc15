"""Estimate ℓ1 distances between word counts over a vocabulary of a million, from Cauchy sketches.

Needs a running service (ISOSKETCH_URL).
"""

import numpy as np
import scipy.sparse

import isosketch
from isosketch import estimate_l1
from isosketch.errors import InvalidSpec

rng = np.random.default_rng(0)
counts = scipy.sparse.random_array(
    (40, 10**6), density=1e-4, format="csr", rng=rng, data_sampler=lambda size: rng.integers(1, 9, size)
)

with isosketch.Client() as client:
    [plan] = client.plan(n_points=40, eps=0.25, input_dim=10**6, metric="l1").plans
    projection = client.create(family="cauchy", input_dim=10**6, output_dim=plan.output_dim, seed=1)
    sketches = client.project(projection, counts)

    estimate, exact = estimate_l1(sketches[0], sketches[1]), abs(counts[[0]] - counts[[1]]).sum()
    print(f"from {plan.output_dim} values per row: estimated {estimate:.0f}, exact {exact:.0f}")

    certificate = client.certify(projection, counts, eps=0.25)
    print(f"all {certificate.measured.pairs} pairs within 25%: {certificate.verdict}")

    try:
        client.create(family="gaussian", metric="l1", input_dim=10**6, output_dim=plan.output_dim)
    except InvalidSpec as error:
        message = str(error)
        print(message)
