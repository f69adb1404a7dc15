"""Release differentially private sketches, and estimate distances from them.

Needs a running service (ISOSKETCH_URL), and the privacy extra both there and here.
"""

import numpy as np

import isosketch
from isosketch.privacy import estimate_squared_distance, project_private

# Each row is one person's visits to 2,000 pages. The release hides any single visit.
rng = np.random.default_rng(0)
visits = rng.poisson(rng.gamma(0.1, 20, size=(200, 2000))).astype(np.float32)
budget = {"privacy_epsilon": 1.0, "privacy_delta": 1e-6, "clip_norm": 1000, "max_change": 1}

with isosketch.Client() as client:
    projection = client.create(family="rademacher", input_dim=2000, output_dim=256, seed=1)
    # The service adds the noise to the first half, so it sees those rows. The second half stays here.
    served = client.project_private(projection, visits[:100], **budget)
    local = project_private(client.local(projection), visits[100:], **budget)

privacy = served.privacy
print(
    f"sensitivity {privacy.sensitivity:.3f}, noise {privacy.noise_scale:.3f} per value, rho {privacy.rho:.4f}"
)

exact = np.square(visits[:100] - visits[100:]).sum(axis=1)
naive = np.square(served.vectors - local.vectors).sum(axis=1) / exact
unbiased = estimate_squared_distance(served.vectors, local.vectors, privacy.noise_scale) / exact
print(f"estimated ÷ true squared distance: {unbiased.mean():.3f} ± {unbiased.std():.3f}")
print(f"without correcting for the noise: {naive.mean():.3f}")
