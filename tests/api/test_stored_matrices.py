"""A request of a few bytes can name a matrix of many megabytes."""

import pytest

from isosketch.sketch.spec import Spec
from isosketch.sketch.stored import StoredMatrix, matrix_address
from tests.api.helpers import in_registry, post_rows, problem, route, rows
from tests.support.redis import redis_server
from tests.support.service import running_service


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with redis_server(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(scope="module")
def tight(redis, tmp_path_factory):
    settings = {"redis_url": redis.url, "max_bytes_in_flight": "16MiB"}
    with running_service(tmp_path_factory.mktemp("unused"), **settings) as service:
        yield service


def stored(redis, output_dim, input_dim):
    blob = StoredMatrix(rows(output_dim, input_dim), rows(1, output_dim)[0].astype(float)).to_bytes()
    dimensions = {"input_dim": input_dim, "output_dim": output_dim}
    spec = Spec.parse({"family": "matrix", "matrix": matrix_address(blob), "method": "import", **dimensions})
    in_registry(lambda registry: registry.projections.create("default", spec, blob), redis_url=redis.url)
    return spec


def bytes_moved(redis):
    stats = redis.client.info("stats")
    return stats["total_net_input_bytes"], stats["total_net_output_bytes"]


def test_memory_for_a_stored_matrix_is_reserved_before_it_is_read(redis, tight):
    spec = stored(redis, 1024, 2048)
    _, read = bytes_moved(redis)
    problem(tight.http.post("/v1/projections", json=spec.to_dict()), 413, "limit-exceeded")
    problem(post_rows(tight.http, route({"id": spec.id}), rows(1, 2048)), 413, "limit-exceeded")
    assert bytes_moved(redis)[1] - read < 2**20
    assert tight.metric("bytes_in_flight") == tight.metric("cache_bytes") == 0


def test_posting_a_spec_does_not_write_its_matrix_again(redis, tight):
    spec = stored(redis, 256, 512)
    written, _ = bytes_moved(redis)
    tight.create(**spec.to_dict())
    cosine = tight.create(**spec.to_dict(), metric="cosine")
    assert bytes_moved(redis)[0] - written < 256 * 512
    assert post_rows(tight.http, route(cosine), rows(1, 512)).status_code == 200
    assert tight.metric("bytes_in_flight") == 0
