"""Specs of trellis codes: over HTTP, through the client and on the command line."""

import json
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from isosketch import Client, Projector, Spec, linalg, sample
from isosketch.api.limits import costs
from isosketch.errors import InvalidBatch, InvalidOption, InvalidSpec
from tests.api.helpers import problem, rows
from tests.support.command import run_command

ROWS = sample.load()[:40]
CENTER = ROWS.mean(axis=0)
SPEC = {"input_dim": 384, "output_type": "trellis", "bits_per_dim": 0.5, "seed": 3}
FLAGS = "--output-type", "trellis", "--bits-per-dim", 0.5, "--seed", 3


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


def test_the_longest_center_fits_as_indented_numbers(service):
    center = np.random.default_rng(0).normal(size=8192) * -1e-5
    spec = SPEC | {"input_dim": 8192, "center": center.tolist()}
    response = service.http.post("/v1/projections", content=json.dumps(spec, indent=8))
    assert response.json()["id"] == Spec.parse(spec).id
    assert service.create(**response.json()["spec"])["id"] == Spec.parse(spec).id


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"center": [0.0] * 383}, "383 values; expected input_dim 384"),
        ({"center": [0.0] * 8193}, "1 to 8192 values"),
        ({"center": [0.0] * 383 + [1e39]}, "value 383 is 1e+39"),
        ({"center": [0.0] * 383 + [None]}, "one list of numbers"),
        ({"center": [[0.0] * 384]}, "one list of numbers"),
        ({"center": "not base64"}, "base64"),
        ({"bits_per_dim": 5}, "0.5, 1, 2, 3 or 4"),
        ({"output_type": "int8", "output_dim": 20}, "bits_per_dim needs output_type trellis"),
    ],
)
def test_a_bad_field_gets_a_short_error_that_names_the_cause(service, changes, cause):
    detail = problem(service.http.post("/v1/projections", json=SPEC | changes), 422, "invalid-spec")["detail"]
    assert cause in detail
    assert len(detail) < 250


def test_the_client_takes_a_center_in_any_form_and_runs_the_projection_locally(client):
    expected = Projector(SPEC | {"center": CENTER})
    for center in CENTER, CENTER.tolist(), CENTER.astype(">f8"), expected.spec.center:
        assert client.create(**SPEC, center=center).id == expected.id
    assert client.create(SPEC | {"center": CENTER}).id == expected.id
    assert client.create(expected.spec, center=None).id == Spec.parse(SPEC).id
    codes = expected.project(ROWS).tobytes()
    assert client.project(expected.id, ROWS).tobytes() == codes
    assert client.local(expected.id).project(ROWS).tobytes() == codes
    with pytest.raises(InvalidSpec, match="value 2 is nan"):
        client.create(SPEC, center=[0, 0, np.nan])


def test_codes_are_reconstructed_around_their_center(client):
    projection = client.create(SPEC, bits_per_dim=4, center=CENTER + 3)
    codes = client.project(projection, ROWS + 3)
    assert np.linalg.norm(client.reconstruct(projection, codes).vectors - ROWS - 3, axis=1).mean() < 0.07
    with pytest.raises(InvalidBatch, match="from 0 to 255"):
        client.reconstruct(projection, codes - 1.0 - codes.max())
    with pytest.raises(InvalidBatch, match="not a trellis code"):
        client.reconstruct(projection, np.full_like(codes, 255))
    with pytest.raises(InvalidOption, match="use least_norm"):
        client.reconstruct(projection, codes, "sparse")


def test_what_cannot_use_codes_refuses_them_by_name(client):
    projection = client.create(SPEC)
    with pytest.raises(InvalidSpec, match="No theorem here bounds the distances between trellis codes"):
        client.create(SPEC, target={"n_points": 100, "eps": 0.5})
    with pytest.raises(InvalidOption, match="trellis codes for all pairs"):
        client.plan(n_points=100, eps=0.5, output_type="trellis")
    with pytest.raises(InvalidOption, match="found euclidean and trellis"):
        client.project_private(projection, ROWS, privacy_epsilon=1, privacy_delta=1e-6, clip_norm=1)
    with pytest.raises(InvalidSpec, match="trellis needs a family with a seed"):
        client.fit("pca", ROWS, output_dim=16, output_type="trellis")
    with pytest.raises(InvalidSpec, match="found euclidean and trellis"):
        linalg.randomized_svd(ROWS, SPEC, 2)
    with pytest.raises(InvalidSpec, match="found euclidean and trellis"):
        linalg.sketch_rows(ROWS, SPEC)


@pytest.mark.parametrize("name", ["center.npy", "center.csv", "center.json"])
def test_the_command_reads_a_center_from_a_file_and_never_prints_it(service, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", ROWS)
    np.save("center.npy", CENTER)
    np.savetxt("center.csv", [CENTER], delimiter=",")
    (tmp_path / "center.json").write_text(json.dumps(CENTER.tolist()))
    expected = Projector(SPEC | {"center": CENTER})
    written = run_command("project", "in.npy", "out.npy", *FLAGS, "--center", name).out
    assert np.array_equal(np.load("out.npy"), expected.project(ROWS))
    created = run_command("create", "--input-dim", 384, *FLAGS, "--center", name, url=service.url).out
    for printed in written, created, run_command("list", url=service.url).out:
        assert expected.id in printed
        assert expected.spec.center[:40] not in printed
    assert (
        "one vector" in run_command("project", "in.npy", "o.npy", *FLAGS, "--center", "in.npy", status=2).err
    )


@pytest.mark.parametrize(
    ("fields", "batch"),
    [
        ({"input_dim": 64, "metric": "cosine"}, rows(5000, 64)),
        ({"input_dim": 16, "output_dim": 2**16, "bits_per_dim": 3}, rows(1, 16)),
        (
            {"input_dim": 8192, "output_dim": 16, "family": "sparse", "center": np.ones(8192)},
            scipy.sparse.eye_array(200, 8192, dtype=np.float32, format="csr"),
        ),
    ],
)
def test_the_memory_reserved_for_encoding_covers_its_peak(fields, batch):
    projector = Projector(SPEC | fields)
    nbytes = projector.project(batch).nbytes
    tracemalloc.start()
    projector.project(batch)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak <= nbytes + costs.projection_nbytes(projector, batch)


def test_sparse_rows_cost_as_much_as_dense_ones_under_a_center():
    projector, sparse = Projector(SPEC | {"center": CENTER}), scipy.sparse.eye_array(100, 384, format="csr")
    assert projector.work(sparse) == projector.work(sparse.toarray())
