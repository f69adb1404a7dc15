"""The JavaScript port passes the test vectors, and agrees with the package on cases that neither has seen."""

import itertools
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from isosketch import Projector
from tests.sketch.specs import SEEDED, spec, trellis
from tests.sketch.test_same_bytes import cancelling_case
from tests.support import needs

NODE = needs.program("node")
PORT = Path(__file__).parents[1] / "javascript"


def node(*arguments, **options):
    done = subprocess.run([NODE, *arguments], cwd=PORT, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr
    return done.stdout


def test_its_own_tests_pass():
    report = node("--test", "--test-reporter=tap")
    assert "\n# fail 0\n" in report
    assert "\n# pass 0\n" not in report


def random_cases():
    generator = np.random.default_rng(0)
    for family in SEEDED * 8:
        input_dim = int(generator.integers(1, 700))
        output_dim = int(generator.integers(1, min(input_dim, 120) + 1))
        options = {}
        if family != "cauchy" and generator.random() < 0.5:
            options = {
                "metric": "cosine",
                "output_type": generator.choice(["float32", "float16", "int8", "bits"]).item(),
            }
        rows = generator.standard_normal((3, input_dim)) * 10.0 ** generator.integers(-42, 25, (3, 1))
        yield spec(family, input_dim, output_dim, generator.integers(2**63), **options), rows.tolist()
    canonical, row, _ = cancelling_case()
    yield canonical, [row]


def random_trellis_cases():
    generator = np.random.default_rng(1)
    families = itertools.cycle(family for family in SEEDED if family != "cauchy")
    # At 0.5, 1 and 2 bits, the last ring that tries every closing state has 64, 32 and 16 outputs.
    last_short_ring = {0.5: 64, 1: 32, 2: 16, 3: 16, 4: 16}
    for (rate, edge), metric, centered in itertools.product(
        last_short_ring.items(), [{}, {"metric": "cosine"}], [False, True]
    ):
        for output_dim in edge, edge + 1, 2 * int(generator.integers(8, 150)) + 1:
            input_dim = output_dim + int(generator.integers(0, 40))
            scale = 10.0 ** generator.integers(-42, 25)
            rows = generator.standard_normal((4, input_dim)) * scale
            rows[1] *= 10.0 ** generator.integers(0, 6, input_dim)
            # In the sparse family, a row with one value gives many tied paths.
            rows[2, 1:] = 0
            rows[2, 0] = scale
            center = None
            if centered:
                center = generator.standard_normal(input_dim) * (0.1 if metric else scale)
            if not metric:
                rows[3] = center if centered else 0
            seed = generator.integers(2**63)
            fields = trellis(next(families), input_dim, output_dim, rate, center, seed=seed, **metric)
            yield fields, rows.tolist()


def spiked_trellis_cases():
    """Rows whose sketch is large at one step alone, which clamps its targets and caps its costs."""
    width = 256
    rotation = Projector(spec("orthogonal", width, width)).project(np.eye(width))
    sketches = np.random.default_rng(2).standard_normal((3, width))
    # At 0.5 bits, these outputs are the eight values of step 0.
    sketches[:, :: width // 8] *= 100
    for rate in 0.5, 1, 2, 3, 4:
        yield trellis("orthogonal", width, width, rate), (sketches @ rotation.T).tolist()


@pytest.mark.parametrize("make_cases", [random_cases, random_trellis_cases, spiked_trellis_cases])
def test_it_gives_the_package_s_ids_and_bytes(make_cases):
    cases = [{"spec": fields, "rows": rows} for fields, rows in make_cases()]
    answers = json.loads(node("test/sketch-cases.js", input=json.dumps(cases)))
    for case, answer in zip(cases, answers, strict=True):
        projector = Projector(case["spec"])
        sketches = [sketch.tobytes().hex() for sketch in projector.project(case["rows"])]
        assert (answer["id"], answer["sketches"]) == (projector.id, sketches), case["spec"]
