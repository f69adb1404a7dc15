"""Every route, through both clients, against a real service."""

import asyncio
import io
import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest
import scipy.sparse

from isosketch import AsyncClient, Client, Projector, Spec, errors, sample
from isosketch.certificates.signature import verify_signature
from isosketch.sketch.families import FAMILIES
from tests.support import needs
from tests.support.command import run_command
from tests.support.service import running_service

ROWS = sample.load()[:60]
SPEC = {"input_dim": 384, "output_dim": 24, "seed": 11}


def test_every_form_of_input_gives_the_projectors_bytes(client, tap):
    projection, expected = client.create(SPEC), Projector(SPEC).project(ROWS)
    for form in (
        ROWS,
        ROWS.astype(">f8"),
        np.asfortranarray(ROWS),
        ROWS.tolist(),
        scipy.sparse.coo_matrix(ROWS),
    ):
        sketches = client.project(projection.id, form)
        assert (sketches.dtype, sketches.shape, sketches.tobytes()) == (
            np.float32,
            (60, 24),
            expected.tobytes(),
        )
        assert sketches.flags.writeable
    first = tap.sent("/project")[0]
    assert first.headers["content-type"] == first.headers["accept"] == "application/x-npy"
    for one in ROWS[3], ROWS[3].tolist(), scipy.sparse.coo_array(ROWS[3]):
        assert np.array_equal(client.project(projection, one), expected[3])
    assert client.project(projection, ROWS[:1]).shape == (1, 24)
    for none in [], ROWS[:0], scipy.sparse.csr_array((0, 384)):
        assert client.project(projection, none).shape == (0, 24)


@pytest.mark.parametrize("rows", [ROWS[:, :100], scipy.sparse.csr_array(ROWS[:, :100])])
def test_rows_of_another_width_are_refused_dense_or_sparse(client, rows):
    with pytest.raises(errors.InvalidInput, match=r"100.*384"):
        client.project(client.create(SPEC), rows)


def test_projections_are_created_listed_retired_and_brought_back(client):
    projection = client.create(input_dim=np.int64(7), output_dim=3, family="rademacher")
    assert projection.id == Spec.parse(projection.spec).id == Projector(projection).id
    assert client.get(projection.id) == projection == client.create(projection)
    assert projection in client.projections()
    client.retire(projection)
    with pytest.raises(errors.Retired) as caught:
        client.project(projection, [1] * 7)
    assert (caught.value.context["status"], len(caught.value.context["request_id"]) > 8) == (410, True)
    assert client.create(Spec.parse(projection.spec)).id == projection.id


def test_a_keyword_replaces_a_field_of_the_spec_and_none_resets_it(client):
    spec = SPEC | {"metric": "cosine", "output_type": "float16"}
    created = client.create(spec, output_dim=5, metric=None, format=1)
    assert created.id == Spec.parse(SPEC | {"output_dim": 5, "output_type": "float16"}).id


def test_an_option_that_a_method_does_not_name_still_reaches_the_service(client):
    with pytest.raises(errors.InvalidInput, match="100"):
        client.calibrate(ROWS, recall=0.5, input_dim=100)


def test_listings_follow_every_page(client, tap, name):
    made = [client.create(input_dim=5, output_dim=2) for _ in range(5)]
    for number, projection in enumerate(made):
        client.set_name(f"{name}-{number}", projection)

    def small_pages(request, send):
        request.url = request.url.copy_add_param("limit", 2)
        return send()

    whole = client.projections(), client.names()
    tap.meddle = small_pages
    assert (client.projections(), client.names()) == whole
    assert {projection.id for projection in made} <= {entry.projection_id for entry in whole[1]}


def test_a_name_moves_by_compare_and_set_and_keeps_its_history(client, name):
    first, second = client.create(SPEC), client.create(SPEC, seed=None)
    assert client.set_name(name, first, expected_version=0).version == 1
    with pytest.raises(errors.Conflict):
        client.set_name(name, second, expected_version=0)
    client.set_name(name, second.id, expected_version=1)
    assert [entry.projection_id for entry in client.get_name(name).history] == [first.id, second.id]
    assert (client.get(f"{name}@1"), client.get(name)) == (first, second)
    with pytest.raises(errors.Conflict):
        client.retire(name)
    assert client.retire(name, force=True) is None


@pytest.mark.parametrize("ref", ["", "..", "a/project", "a\nb", None])
def test_a_ref_that_cannot_be_one_path_segment_is_never_sent(client, tap, ref):
    with pytest.raises(errors.InvalidOption, match="expected an id or a name"):
        client.get(ref)
    assert not tap.requests


@pytest.mark.parametrize(
    ("ref", "segment"),
    [("a?certify=true", b"a%3Fcertify%3Dtrue"), ("a#b", b"a%23b"), ("%2e%2e", b"%252e%252e")],
)
def test_a_ref_is_sent_as_one_path_segment(client, tap, ref, segment):
    with pytest.raises((errors.InvalidOption, errors.NotFound)):
        client.get(ref)
    assert [request.url.raw_path for request in tap.requests] == [b"/v1/projections/" + segment]


def test_certificates_are_signed_stored_and_shown(client):
    projection = client.create(SPEC)
    certificate = client.certify(projection, ROWS, eps=0.1, neighbors=3, n_points=None)
    assert (certificate.verdict, certificate.measured.pairs) == ("violated", 60 * 59 // 2)
    assert verify_signature(certificate, client.public_keys()) == client.certificate(certificate.id)
    assert certificate.id in client.report(certificate.id)
    with pytest.raises(errors.InvalidOption, match="epsilon"):
        client.certify(projection, ROWS, epsilon=0.1)


def test_plans_and_calibrations_lead_to_projections(client):
    target = {"n_points": 100_000, "eps": 0.2}
    [plan] = client.plan(**target, input_dim=1536, family="orthogonal").plans
    assert 950 < plan.output_dim == client.create(input_dim=1536, target=target).spec["output_dim"] < 980
    with pytest.raises(errors.NoReduction) as caught:
        client.create(input_dim=1536, target=target, family="gaussian")
    assert 2700 < caught.value.context["output_dim"] < 2740
    assert 2 < client.plan(scipy.sparse.csr_array(ROWS), eps=0.5).width < 5

    calibration = client.calibrate(ROWS, recall=0.5, neighbors=3, seed=1, compare=["pca", "sparse"])
    assert [other.family for other in calibration.comparisons] == ["pca", "sparse"]
    assert client.create(calibration).spec == calibration.spec


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_imported_matrix_subtracts_its_mean(client, form):
    projection = client.fit("import", form(ROWS[:5]), mean=ROWS[5])
    assert np.allclose(client.project(projection, ROWS), (ROWS - ROWS[5]) @ ROWS[:5].T, atol=1e-6)


def test_reconstruction_returns_vectors_that_have_the_sketches(client):
    projection = client.create(SPEC)
    sketches = client.project(projection, ROWS)
    vectors, residuals, converged = client.reconstruct(projection, sketches)
    assert np.allclose(client.project(projection, vectors), sketches, atol=1e-6)
    assert residuals.shape == converged.shape == (60,)
    assert converged.all()
    assert client.reconstruct(projection, sketches[:0]).vectors.shape == (0, 384)


def test_private_sketches_carry_the_stated_noise(client):
    needs.module("opendp")
    projection = client.create(SPEC)
    noisy, privacy = client.project_private(
        projection, ROWS, privacy_epsilon=2, privacy_delta=1e-6, clip_norm=2
    )
    assert (noisy - client.project(projection, ROWS)).std() == pytest.approx(privacy.noise_scale, rel=0.15)


LOCAL_SPECS = [{"family": name} for name, family in FAMILIES.items() if family.seeded] + [
    {"metric": "cosine", "output_type": "bits"},
    {"output_type": "float16"},
    {"output_type": "int8", "int8_range": 1e-9},
    {"output_type": "int8", "int8_range": 1e9},
    {"family": "sparse", "input_dim": 2**32, "metric": "cosine"},
    {"family": "hadamard", "input_dim": 5000},
    {"family": "gaussian", "input_dim": 1},
]


def probe_rows(request, input_dim):
    if request.headers["content-type"] == "application/x-npy":
        return np.load(io.BytesIO(request.content))
    rows = json.loads(request.content)["vectors"]
    values, indices = ([item for row in rows for item in row[key]] for key in ("values", "indices"))
    starts = np.cumsum([0, *(len(row["values"]) for row in rows)])
    return scipy.sparse.csr_array((values, indices, starts), shape=(len(rows), input_dim))


@pytest.mark.parametrize("fields", LOCAL_SPECS, ids=str)
def test_local_is_checked_on_sketches_that_could_differ(service, tap, fields):
    client, responses = Client(service.url, transport=tap), []
    projection = client.create(SPEC, **fields)
    tap.meddle = lambda request, send: responses.append(send()) or responses[-1]
    projector = client.local(projection.id)
    request, sketches = tap.sent("/project")[-1], np.load(io.BytesIO(responses[-1].content))
    rows = probe_rows(request, projector.spec.input_dim)
    assert (projector.id, projector.project(rows).tobytes()) == (projection.id, sketches.tobytes())
    assert len(set(sketches.tobytes())) > 10


def test_local_fetches_stages_and_stored_matrices(client):
    far = ROWS + 1000
    pca = client.fit("pca", far, output_dim=12)
    chain = client.create(stages=[pca, client.create(input_dim=12, output_dim=5, seed=1)], output_type="int8")
    for projection in pca, chain:
        assert client.local(projection).project(far).tobytes() == client.project(projection, far).tobytes()


@pytest.mark.parametrize(
    ("route", "change"),
    [
        ("/project", lambda body: body[:-4] + bytes([body[-4] ^ 1]) + body[-3:]),
        ("/parts/mat_", lambda body: body[:-4] + bytes([body[-4] ^ 1]) + body[-3:]),
        ("/parts/prj_", lambda body: body.replace(b'"seed":"1"', b'"seed":"2"')),
        ("", lambda body: body.replace(b'"family":"chain"', b'"family":"chain","metric":"cosine"')),
    ],
)
def test_local_refuses_a_service_that_differs_by_one_bit(client, tap, route, change):
    stages = [client.fit("import", ROWS[:12]), client.create(input_dim=12, output_dim=5, seed=1)]
    chain = client.create(stages=stages)

    def faulty(request, send):
        response = send()
        if route not in request.url.path.removeprefix("/v1/projections"):
            return response
        return httpx.Response(200, headers=response.headers, content=change(response.content))

    tap.meddle = faulty
    with pytest.raises((errors.VerificationFailed, errors.DamagedRecord)):
        client.local(chain.id)


def test_one_client_serves_many_threads_or_tasks(service):
    expected = Projector(SPEC).project(ROWS).tobytes()
    with Client(service.url) as client, ThreadPoolExecutor(4) as pool:
        projection = client.create(SPEC)
        assert (
            np.array(list(pool.map(lambda row: client.project(projection, row), ROWS))).tobytes() == expected
        )

    async def together():
        async with AsyncClient(service.url) as client:
            return await asyncio.gather(*(client.project(projection, row) for row in ROWS))

    assert np.array(asyncio.run(together())).tobytes() == expected


def test_teams_share_projections_and_names(tmp_path, monkeypatch):
    def key(team, role):
        return run_command("keys", "create", "--team", team, "--role", role, "--data-dir", tmp_path).out

    ours, theirs = key("search", "admin"), key("ads", "use")
    with running_service(tmp_path) as service:
        monkeypatch.setenv("ISOSKETCH_URL", service.url)
        monkeypatch.setenv("ISOSKETCH_API_KEY", theirs)
        with Client(api_key=ours) as owner, Client() as guest, Client(api_key="") as stranger:
            projection, named = owner.create(SPEC), owner.fit("pca", ROWS, output_dim=4)
            owner.set_name("live", named)
            with pytest.raises(errors.Unauthorized):
                stranger.get(projection)
            with pytest.raises(errors.NotFound):
                guest.get(projection)
            with pytest.raises(errors.InvalidOption, match="must be a list"):
                owner.share(projection, "ads")
            assert owner.share(projection, ["ads"]).shared_with == ["ads"]
            assert owner.share_name("live", {"ads"}).shared_with == ["ads"]
            assert guest.project(projection, ROWS).tobytes() == Projector(SPEC).project(ROWS).tobytes()
            assert guest.local("search:live@1").id == named.id
            two_requests = guest.project("search:live", np.tile(ROWS, (20, 1)))
            assert np.array_equal(two_requests, np.tile(owner.project(named, ROWS), (20, 1)))
            with pytest.raises(errors.Forbidden):
                guest.retire(projection)
            assert ours.strip() not in repr(owner)


def test_a_frame_and_sparse_rows_without_a_width_give_the_projectors_bytes(client):
    projection, expected = client.create(SPEC), Projector(SPEC).project(ROWS[:2])
    frame = needs.module("pandas").DataFrame({"id": [1, 2], "embedding": list(ROWS[:2])})
    for form in frame, [{"indices": np.arange(384), "values": row} for row in ROWS[:2]]:
        assert np.array_equal(client.project(projection.id, form), expected)
