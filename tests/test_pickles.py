"""Objects that a release pickled load in this version, and give the same bytes."""

import base64
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from isosketch import Projector, Spec

RECORDINGS = sorted(Path(__file__).parent.glob("released/*/pickles.json"))
# Every release has the first four. A later release may add others.
PICKLES = [
    pytest.param(path, name, id=f"{path.parent.name}-{name}")
    for path in RECORDINGS
    for name in dict.fromkeys(
        ["projector", "chain", "spec", "transformer", *json.loads(path.read_text())["objects"]]
    )
]


@pytest.mark.parametrize(("path", "name"), PICKLES)
def test_a_released_pickle_gives_the_same_bytes(path, name):
    recording = json.loads(path.read_text())
    rows, saved = np.array(recording["rows"], np.float32), recording["objects"][name]
    loaded = pickle.loads(base64.b64decode(saved["pickle"]))
    for one in (loaded, pickle.loads(pickle.dumps(loaded))):
        if isinstance(one, Spec):
            assert one == Spec.parse(one.to_dict())
            one = Projector(one)
        sketches = one.transform(rows) if name == "transformer" else one.project(rows)
        assert sketches.tobytes().hex() == saved["sketches"]
