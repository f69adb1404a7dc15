"""A certificate of every kind that a report must get right, each issued by a real service."""

import numpy as np

from isosketch import sample
from tests.api.helpers import post_rows, route

ROWS = sample.load()[::5]

# name: the spec's own fields, the rows, and the options of the certificate
KINDS = {
    "holds": ({}, ROWS, {"eps": 0.6}),
    "violated": ({}, ROWS, {"eps": 0.2}),
    "no eps": ({"family": "gaussian"}, ROWS, {}),
    "sampled": ({}, ROWS, {"eps": 0.6, "all_pairs_limit": 50, "sample_pairs": 2000}),
    "neighbors": ({"family": "hadamard"}, ROWS, {"eps": 0.6, "neighbors": 10, "n_points": 10**6}),
    "cosine": ({"metric": "cosine", "output_type": "int8"}, ROWS, {"eps": 0.6}),
    "bits": ({"output_type": "bits"}, ROWS, {"eps": 0.5, "neighbors": 5}),
    "l1": ({"metric": "l1", "output_dim": 129}, ROWS[:60], {"eps": 0.7}),
    "chain": ({"stages": [(384, 256), (256, 128)]}, ROWS, {"eps": 0.7}),
    "pca": ({"method": "pca", "output_dim": 64}, ROWS, {"eps": 0.5}),
    "whitened": ({"method": "whiten", "shrinkage": 0.1}, ROWS, {"eps": 0.1}),
    "rotation": ({"output_dim": 384}, ROWS, {}),
    "one dimension": ({"family": "gaussian", "output_dim": 1}, ROWS, {"eps": 0.999}),
    "collapsed": ({"family": "sparse", "nonzeros": 1, "output_dim": 8}, np.eye(40, 384), {"eps": 0.5}),
    "all alike": ({"output_type": "bits"}, 10 + ROWS[:20] / 1000, {"eps": 0.5}),
    "one pair": ({}, ROWS[:2], {"eps": 0.6}),
    "unresolved": ({}, np.vstack([ROWS, np.nextafter(ROWS[0], 1), ROWS[1]]), {"eps": 0.6}),
    "huge": ({}, ROWS * 1e36, {"eps": 0.6}),
    "tiny": ({}, ROWS * 1e-36, {"eps": 1e-9}),
    "identical rows": ({}, ROWS[[0, 0, 0]], {"eps": 0.6}),
    "trellis": ({"output_type": "trellis", "center": [0.01] * 384}, ROWS, {"eps": 0.1, "recall": 0.3}),
    "recall": ({"output_type": "int8", "metric": "cosine"}, ROWS, {"recall": 0.3}),
    "plain": ({}, ROWS, {"eps": 0.3, "distances": "plain"}),
    "signed draws": ({}, ROWS, {"eps": 0.6, "all_pairs_limit": 50, "sample_pairs": 2000, "format": 2}),
    "proved bits": ({"output_type": "bits"}, ROWS, {"format": 2}),
    "no rows": ({}, ROWS[:0], {}),
}


def issue(service, kind):
    fields, rows, options = KINDS[kind]
    if "stages" in fields:
        stages = [service.create(input_dim=d, output_dim=k, seed=d)["id"] for d, k in fields["stages"]]
        projection = service.create(family="chain", stages=stages)
    elif "method" in fields:
        projection = post_rows(service.http, "/v1/fits", sample.load(), "*/*", **fields).json()
    else:
        projection = service.create(**{"input_dim": 384, "output_dim": 128, "seed": 7} | fields)
    response = post_rows(service.http, route(projection, "certify"), rows, "*/*", **options)
    assert response.status_code == 200, response.text
    return response.json()


def report_path(certificate):
    return f"/v1/certificates/{certificate['id']}/report"
