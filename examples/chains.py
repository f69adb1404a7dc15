"""Three uses of chains: Mahalanobis distance, cheap PCA, and an eps budget split over two stages.

Needs a running service (ISOSKETCH_URL).
"""

import numpy as np
from scipy.spatial.distance import pdist

import isosketch
from isosketch import sample

rng = np.random.default_rng(0)

with isosketch.Client() as client:
    # Whitening turns Mahalanobis distance into Euclidean distance, which a random projection keeps.
    readings = (50 + rng.normal(size=(2000, 300)) @ rng.normal(size=(300, 300))).astype(np.float32)
    whiten = client.fit("whiten", readings)
    mahalanobis = client.create(stages=[whiten, client.create(input_dim=300, output_dim=150, seed=1)])
    some = readings[:60]
    measured = client.certify(mahalanobis, some).measured
    exact = pdist(some, "mahalanobis", VI=np.linalg.inv(np.cov(readings.T)))
    ratios = pdist(client.project(mahalanobis, some), "sqeuclidean") / exact**2
    print(f"Mahalanobis ratios by the certificate: {measured.min_ratio:.4f} to {measured.max_ratio:.4f}")
    print(f"                            by SciPy: {ratios.min():.4f} to {ratios.max():.4f}")

    # PCA is cheaper to fit to the sketches, because they are narrower than the vectors.
    embeddings = sample.load()
    narrow = client.create(family="hadamard", input_dim=384, output_dim=192, seed=2)
    pca = client.fit("pca", client.project(narrow, embeddings), output_dim=48)
    cheap_pca = client.create(stages=[narrow, pca])
    random_only = client.create(family="hadamard", input_dim=384, output_dim=48, seed=2)
    with_pca, without = (
        client.certify(projection, embeddings, neighbors=10).measured.neighbors.recall
        for projection in (cheap_pca, random_only)
    )
    print(f"recall@10 at 384 → 192 → 48 by PCA: {with_pca:.2f}; at 384 → 48 at random: {without:.2f}")

    # The first plan is for the chain of two random stages. The other plans are for each family alone.
    plan = client.plan(n_points=50, eps=0.6, input_dim=20_000, stages=["achlioptas", "orthogonal"]).plans[0]
    stages = [
        client.create(family=stage.family, input_dim=stage.input_dim, output_dim=stage.output_dim, seed=seed)
        for seed, stage in enumerate(plan.stages)
    ]
    planned = client.certify(client.create(stages=stages), rng.normal(size=(50, 20_000)), eps=0.6)
    print(
        f"20000 → {plan.stages[0].output_dim} → {plan.output_dim}: {planned.verdict}; "
        f"the failure probability was at most {planned.guarantee.failure_probability:.3f}"
    )
