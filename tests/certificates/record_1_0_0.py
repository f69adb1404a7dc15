"""The cases of ``issued_by_1_0_0.json``. This script wrote that file, given the URL of a 1.0.0 service."""

import json
import sys
from pathlib import Path

import numpy as np

import isosketch
import isosketch.sample

RECORDED = Path(__file__).with_name("issued_by_1_0_0.json")
ROWS = isosketch.sample.load().astype(np.float32)
ONE_COORDINATE = np.diag([1.0] + [0.0] * 15)


def collapsed_rows():
    """Rows that differ only in what is lost when their first value is rounded."""
    return np.hstack([np.r_[0, np.full(399, 3e9)][:, None], ROWS[:400]]).astype(np.float32)


# Each case is a spec without its input_dim and seed, the rows, and the options.
CASES = {
    "collapsed": ({"output_dim": 300}, collapsed_rows(), {"eps": 0.5}),
    "sampled": ({"output_dim": 300}, ROWS[:12], {"eps": 0.5, "all_pairs_limit": 5, "sample_pairs": 100}),
    "whitening": ({"method": "whiten"}, ROWS[:5, :16], {"eps": 0.01}),
    "l1": ({"family": "cauchy", "output_dim": 256}, ROWS[:3], {"eps": 0.5}),
    "clamped": ({"family": "orthogonal", "output_dim": 256}, ROWS[:3], {"eps": 0.4}),
    "orthogonal": ({"family": "orthogonal", "output_dim": 64}, ROWS[:5], {"eps": 0.7}),
    "cosine": ({"family": "gaussian", "output_dim": 300, "metric": "cosine"}, ROWS[:5], {"eps": 0.6}),
    "sparse": ({"family": "sparse", "output_dim": 300}, ROWS[:5], {"eps": 0.5}),
    "int8": ({"family": "gaussian", "output_dim": 300, "output_type": "int8"}, ROWS[:5], {"eps": 0.5}),
    "bits": ({"family": "gaussian", "output_dim": 512, "output_type": "bits"}, ROWS[:5], {"eps": 0.5}),
}


def record(url):
    with isosketch.Client(url) as client:
        signed = {}
        for name, (fields, rows, options) in CASES.items():
            if "method" in fields:
                projection = client.create(client.fit("import", ONE_COORDINATE).spec | fields)
            else:
                projection = client.create(fields | {"input_dim": rows.shape[1], "seed": 1})
            signed[name] = client.certify(projection, rows, **options).jws
        RECORDED.write_text(json.dumps({"keys": client.public_keys(), "signed": signed}, indent=1) + "\n")


if __name__ == "__main__":
    record(sys.argv[1])
