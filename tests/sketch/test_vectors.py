"""Known answers: the package, the reference and the published file agree."""

import hashlib
import json
import struct
from importlib import resources

import mpmath
import numpy as np
import pytest

from isosketch import Projector, Spec
from isosketch.batch import sparse_batch
from isosketch.errors import DamagedRecord, InvalidBatch, InvalidSpec
from isosketch.sketch import normal
from isosketch.sketch.families import cauchy
from isosketch.sketch.stream import Stream
from tests.sketch import make_vectors, reference, trellis_reference
from tests.sketch.projection_vectors import ERROR_CAP

VECTORS = json.loads(make_vectors.PATH.read_text())


def each(section, label):
    return pytest.mark.parametrize("item", VECTORS[section], ids=lambda item: item[label])


def projector_of(item):
    parts = item.get("parts", {})
    return Projector(
        item["spec"], {k: bytes.fromhex(v) if isinstance(v, str) else v for k, v in parts.items()}
    )


def batch_of(row, input_dim):
    if isinstance(row, list):
        return [row]
    if "float32" in row:
        return np.frombuffer(bytes.fromhex(row["float32"]), "<f4")
    return sparse_batch([0, len(row["indices"])], row["indices"], row["values"], input_dim)


def test_the_published_file_is_what_the_reference_gives():
    assert make_vectors.PATH.read_text() == make_vectors.render()


@each("projections", "name")
def test_projections_have_the_published_bytes(item):
    projector = projector_of(item)
    assert projector.id == item["id"]
    found = [
        projector.project(batch_of(row, projector.spec.input_dim)).tobytes().hex() for row in item["rows"]
    ]
    assert found == item["sketches"]


def test_an_encoder_without_the_cap_on_one_error_fails_a_published_vector(monkeypatch):
    [item] = [item for item in VECTORS["projections"] if item["name"] == ERROR_CAP]
    monkeypatch.setattr(trellis_reference, "MAX_ERROR", 2**15)
    assert reference.Reference(item["spec"]).project(item["rows"][0]).hex() != item["sketches"][0]


@each("specs", "canonical")
def test_specs_have_the_published_form_and_id(item):
    spec = Spec.parse(item["given"])
    assert (spec.canonical().decode(), spec.id) == (item["canonical"], item["id"])


@each("refused_specs", "why")
def test_published_bad_specs_are_refused(item):
    with pytest.raises((InvalidSpec, DamagedRecord)):
        projector_of(item).prepare()


@each("refused_rows", "why")
def test_published_bad_rows_are_refused(item):
    projector = projector_of(item)
    with pytest.raises(InvalidBatch):
        projector.project(batch_of(item["row"], projector.spec.input_dim))


@each("streams", "key")
def test_streams_have_the_published_bytes(item):
    stream = Stream(Spec.parse(item["spec"]), *reference.KEYED.get(item["spec"]["family"], []))
    assert stream.key.hex() == item["key"]
    assert stream.words(np.array([item["column"]]), 32, "u1", item["lane"]).tobytes().hex() == item["bytes"]


@pytest.mark.parametrize(
    ("module", "items"), [(normal, VECTORS["normal"]["words"]), (cauchy, VECTORS["cauchy"])]
)
def test_words_give_the_published_values(module, items):
    words = np.array([int(item["word"]) for item in items], dtype=np.uint64)
    assert module.from_words(words).tolist() == [item["value"] for item in items]


def test_every_normal_threshold_is_the_first_word_of_its_value():
    thresholds = np.array(reference.THRESHOLDS, dtype=np.uint64)
    assert np.array_equal(normal.from_words(2 * thresholds), np.arange(1, 32768))
    assert np.array_equal(normal.from_words(2 * thresholds - 1), -np.arange(32767))


def test_normal_thresholds_are_the_error_function():
    with mpmath.workprec(160):
        for m in [*range(1, 32768, 97), 32767]:
            exact = mpmath.erf(mpmath.mpf(2 * m - 1) / 2**13 / mpmath.sqrt(2)) * 2**63
            assert reference.THRESHOLDS[m - 1] == int(mpmath.floor(exact))


def test_cauchy_values_are_the_cotangent():
    words = struct.unpack("<200Q", np.random.default_rng(0).bytes(1600))
    with mpmath.workprec(120):
        for word in words:
            exact = 4096 * mpmath.cot((mpmath.mpf(word >> 12) + 0.5) / 2**52 * mpmath.pi / 2)
            assert abs(abs(reference.cauchy(word)) - exact) <= 0.500001


def test_the_format_page_quotes_the_true_table_hash_and_id():
    page = make_vectors.PATH.with_name("format.md").read_text()
    spec = Spec.parse({"family": "gaussian", "input_dim": 4, "output_dim": 2, "seed": 42})
    assert f"{spec.canonical().decode()}\n{spec.id}" in page
    assert normal.TABLE_SHA256 in page
    points = resources.files("isosketch.sketch").joinpath("trellis_points.json").read_bytes()
    assert hashlib.sha256(points).hexdigest() in page
