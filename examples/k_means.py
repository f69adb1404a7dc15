"""Cluster sketches in place of vectors. If a certificate holds, every clustering keeps about its cost.

Needs a running service (ISOSKETCH_URL).
"""

from scipy.cluster.vq import kmeans2

import isosketch
import isosketch.sample


def cluster(rows):
    return kmeans2(rows, 10, minit="++", rng=0)[1]


def cost(rows, labels):
    """The sum of squared distances from each row to the mean of its cluster."""
    groups = [rows[labels == label] for label in set(labels)]
    return sum(((group - group.mean(axis=0)) ** 2).sum() for group in groups)


vectors = isosketch.sample.load()
with isosketch.Client() as client:
    projection = client.create(input_dim=384, output_dim=192, seed=1)
    sketches = client.project(projection, vectors)
    certificate = client.certify(projection, vectors, eps=0.4)

labels = cluster(sketches)
on_sketches, on_vectors = cost(sketches, labels), cost(vectors, labels)
direct = cost(vectors, cluster(vectors))
print(f"eps {certificate.eps}: {certificate.verdict}")
print(f"the sketches' clusters cost {on_sketches:.1f} on the sketches, and {on_vectors:.1f} on the vectors")
print(f"clustering the vectors themselves costs {direct:.1f}")
