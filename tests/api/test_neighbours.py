"""Teams on one replica, and builds that nobody waits for."""

import asyncio
import gc
import json
import threading
import time
import weakref
from contextlib import ExitStack, contextmanager, suppress

import httpx
import pytest

from isosketch import Projector
from isosketch.api import upstream
from isosketch.api.limits.admission import FOR_UPLOADS, SECOND, Admission
from isosketch.api.limits.budget import RequestBudget
from isosketch.api.limits.cache import Build, ProjectorCache
from isosketch.api.settings import Settings
from isosketch.errors import Overloaded, VerificationFailed
from isosketch.sketch import selftest
from isosketch.sketch.stored import StoredMatrix, matrix_address
from tests.api.helpers import connect, new_key, post_rows, read_response, route, rows
from tests.support.redis import eventually
from tests.support.service import running_service
from tests.support.upstream import WIDTH, response_to, running_upstream

MIB = 2**20
SPARSE_ROW = json.dumps([{"indices": [0], "values": [1]}])


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A service whose own client belongs to the team "quiet", and the key of the team "greedy"."""
    data_dir = tmp_path_factory.mktemp("neighbours")
    with running_service(data_dir, threads=1, drain_seconds=1, require_keys=True) as service:
        service.http.headers.update(new_key("quiet", "manage", data_dir=data_dir)[1])
        greedy = new_key("greedy", "manage", data_dir=data_dir)[1]
        eventually(lambda: service.http.get("/v1/projections", headers=greedy).is_success)
        yield service, greedy


@contextmanager
def waiting_for_build(service, key, input_dim, output_dim):
    spec = {"family": "orthogonal", "input_dim": input_dim, "output_dim": output_dim}
    path = route(service.http.post("/v1/projections", json=spec, headers=key).json())
    with connect(service) as connection:
        connection.sendall(
            f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: {key['authorization']}\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(SPARSE_ROW)}\r\n\r\n".encode()
            + SPARSE_ROW.encode()
        )
        yield connection


def test_a_team_is_served_during_the_huge_builds_of_another_and_they_stop_when_it_hangs_up(shared):
    service, greedy = shared
    with ExitStack() as connections:
        for shape in [(131_000, 2048), (8000, 8000), (8001, 8000)]:
            connections.enter_context(waiting_for_build(service, greedy, *shape))
        eventually(lambda: service.metric("jobs_in_flight", lane="long") == 3)
        paths = [route(service.create(input_dim=768, output_dim=128, seed=n % 3)) for n in range(30)]
        assert [post_rows(service.http, path, rows(1, 768)).status_code for path in paths] == [200] * 30
        built = service.metric("matrices_built_total")
    eventually(lambda: service.metric("jobs_in_flight") == service.metric("bytes_in_flight") == 0)
    assert service.metric("matrices_built_total") == built


def test_a_client_whose_timeout_is_far_shorter_than_the_build_gets_its_matrix(shared):
    service, _ = shared
    path = route(service.create(family="orthogonal", input_dim=3000, output_dim=2500))
    with pytest.raises(httpx.ReadTimeout):
        service.http.post(path, json=json.loads(SPARSE_ROW), timeout=0.05)
    # By now the first build has stopped, unless this machine is so fast that it was nearly done.
    eventually(lambda: service.metric("jobs_in_flight") == 0)

    def served():
        time.sleep(0.2)
        return service.http.post(path, json=json.loads(SPARSE_ROW), timeout=0.1).is_success

    eventually(served, ignoring=httpx.ReadTimeout)


def test_sigterm_ends_the_process_at_the_drain_time_during_a_build(shared):
    service, greedy = shared
    with waiting_for_build(service, greedy, 12_000, 10_000) as connection:
        eventually(lambda: service.metric("jobs_in_flight", lane="long") == 1)
        service.process.terminate()
        assert read_response(connection)[0] == 503
        assert service.process.wait(15) == 0


def test_sigterm_does_not_wait_for_a_compilation(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys, threading\n"
        "if 'serve' in sys.orig_argv:\n"
        "    from isosketch.sketch import selftest\n"
        "    selftest.check_known_answers = lambda names: threading.Event().wait(120)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with running_service(tmp_path / "data", drain_seconds=1) as service:
        with waiting_for_build(service, {"authorization": ""}, 8, 4) as connection:
            eventually(lambda: service.metric("bytes_in_flight"))
            service.process.terminate()
            assert read_response(connection)[0] == 503
        assert service.process.wait(15) == 0
    assert not (tmp_path / "data/valkey/valkey.sock").exists()


class Worker:
    """The limits of one worker, without HTTP."""

    def __init__(self, cache_bytes=512 * MIB, **settings):
        self.admission = Admission(Settings(threads=1, **settings))
        self.cache = ProjectorCache(cache_bytes, self.admission)

    def request(self, team):
        budget = RequestBudget(self.admission, self.cache)
        budget.team = team
        return budget

    async def hold(self, team, projector):
        async def load(_reserve):
            return projector

        budget = self.request(team)
        try:
            await budget.get_projector(projector.id, load)
        except BaseException:
            budget.close()
            raise
        return budget

    async def use(self, team, projector):
        (await self.hold(team, projector)).close()

    async def building(self, team, projector):
        before, task = self.admission.nbytes, asyncio.create_task(self.use(team, projector))
        await until(lambda: self.admission.nbytes > before)
        return task


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


def matrix_of(mebibytes, seed):
    return Projector({"family": "gaussian", "input_dim": 2048 * mebibytes, "output_dim": 256, "seed": seed})


def test_a_team_alone_fills_the_cache_but_cannot_push_out_a_team_that_holds_less():
    async def scenario():
        worker, quiet = Worker(8 * MIB), matrix_of(2, 0)
        for seed in range(1, 9):
            await worker.use("greedy", matrix_of(1, seed))
        assert worker.cache.nbytes > 7 * MIB
        await worker.use("quiet", quiet)
        for seed in range(9, 20):
            await worker.use("greedy", matrix_of(1, seed))
        assert (worker.cache.peek(quiet.id), worker.admission.nbytes) == (quiet, 0)

    asyncio.run(scenario())


@pytest.mark.parametrize("sizes", [(7, 2), (2, 7)])
def test_a_matrix_with_no_place_in_the_cache_is_served_and_kept_until_its_memory_is_needed(sizes):
    async def scenario():
        worker, first, second = Worker(8 * MIB, max_bytes_in_flight=64 * MIB), *map(matrix_of, sizes, (0, 1))
        await worker.hold("a", first)
        await worker.use("b", second)
        assert worker.cache.peek(second.id) is second
        assert (worker.cache.nbytes // MIB, worker.admission.nbytes // MIB) == sizes
        worker.request("b").reserve(20 * MIB)
        assert worker.cache.peek(second.id) is second
        worker.request("b").reserve(27 * MIB)
        assert (worker.cache.peek(second.id), worker.admission.nbytes) == (None, 47 * MIB)

    asyncio.run(scenario())


def test_a_stored_matrix_counts_once():
    stored = StoredMatrix(rows(256, 1024), rows(1, 256)[0].astype(float)).to_bytes()
    spec = {"family": "matrix", "input_dim": 1024, "output_dim": 256, "method": "import"}
    projector = Projector(spec | {"matrix": matrix_address(stored)}, {matrix_address(stored): stored})
    # The stored floats take 1 MiB, and their two 16-bit digits take another.
    assert Worker().cache.check(projector) // MIB == 2


def fill(worker, team, nbytes):
    requests = []
    with suppress(Overloaded):
        while True:
            requests.append(worker.request(team))
            requests[-1].reserve(nbytes, FOR_UPLOADS)
    return requests


def test_a_team_that_takes_all_the_memory_it_can_leaves_room_and_then_yields_half():
    worker = Worker(max_bytes_in_flight=64 * MIB)
    greedy = fill(worker, "greedy", MIB)
    assert worker.admission.nbytes == 60 * MIB
    worker.request("quiet").reserve(3 * MIB)
    with pytest.raises(Overloaded):
        worker.request("quiet").reserve(20 * MIB)
    for request in greedy:
        request.close()
    fill(worker, "greedy", MIB)
    assert worker.admission.nbytes == (3 + 30) * MIB
    worker.request("quiet").reserve(20 * MIB)


def test_the_largest_request_is_served_beside_a_team_that_needs_little():
    worker = Worker(max_bytes_in_flight=64 * MIB)
    worker.request("quiet").reserve(MIB)
    worker.request("greedy").reserve(56 * MIB)
    worker.request("quiet").reserve(4 * MIB)
    assert worker.admission.nbytes == 61 * MIB


def test_a_long_build_leaves_another_team_a_thread_and_stops_when_that_team_needs_its_memory():
    async def scenario():
        worker = Worker(max_bytes_in_flight=512 * MIB)
        build = await worker.building(
            "greedy", Projector({"family": "orthogonal", "input_dim": 8000, "output_dim": 8000})
        )
        assert await worker.request("quiet").run(lambda: "ran", 60 * SECOND) == "ran"
        assert not build.done()
        with pytest.raises(Overloaded):
            worker.request("quiet").reserve(180 * MIB)
        with pytest.raises(Overloaded, match="another team needs its share"):
            await build
        worker.request("quiet").reserve(180 * MIB)
        assert worker.admission.nbytes == 180 * MIB

    asyncio.run(scenario())


def test_an_abandoned_build_that_is_nearly_done_is_finished(monkeypatch):
    monkeypatch.setattr("isosketch.api.limits.cache._RETRY_SECONDS", 0)

    async def scenario():
        worker, projector = (
            Worker(),
            Projector({"family": "orthogonal", "input_dim": 1536, "output_dim": 1024}),
        )
        (await worker.building("a", projector)).cancel()
        await until(lambda: not worker.admission.nbytes)
        assert worker.cache.peek(projector.id) is projector

    asyncio.run(scenario())


@pytest.mark.parametrize("shape", [(1000, 1000), (20_000, 100)])
def test_an_orthogonal_build_reports_as_much_work_as_was_estimated(shape):
    projector = Projector({"family": "orthogonal", "input_dim": shape[0], "output_dim": shape[1]})
    build = Build(projector.cost.build_work)
    build.run(projector)
    assert 0.95 < build.done / build.work < 1.3


def test_a_compilation_holds_up_no_other_build_and_outlives_its_client(monkeypatch):
    async def scenario():
        worker, begun, may_finish, checked = Worker(), threading.Event(), threading.Event(), []
        await worker.use("quiet", matrix_of(1, 0))

        def slow_check(names):
            begun.set()
            may_finish.wait(60)
            checked.append(names)

        monkeypatch.setattr(selftest, "check_known_answers", slow_check)
        cold = Projector({"family": "rademacher", "input_dim": 8, "output_dim": 4})
        first = asyncio.create_task(worker.use("a", cold))
        await until(begun.is_set)
        await worker.use("quiet", matrix_of(1, 1))
        first.cancel()
        await asyncio.wait([first])
        may_finish.set()
        await until(lambda: checked == [["rademacher"]])
        await worker.use("a", cold)

    asyncio.run(scenario())


def test_a_failed_known_answer_gives_no_projector_however_often_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(selftest, "_passed", set())
    monkeypatch.setitem(selftest.KNOWN_ANSWERS, "gaussian", "0" * 16)

    async def scenario():
        worker = Worker()
        for _ in range(2):
            with pytest.raises(VerificationFailed, match="known-answer test failed for gaussian"):
                await worker.use("a", matrix_of(1, 0))
        assert worker.cache.nbytes == worker.admission.nbytes == 0

    asyncio.run(scenario())


def test_calls_to_the_embedding_service_are_capped_and_a_second_team_gets_its_share(monkeypatch):
    monkeypatch.setattr(upstream, "_MAX_CALLS", 4)
    may_reply = threading.Event()

    async def scenario(server):
        worker, calls = Worker(), []
        embedder = upstream.Upstream(server.url, Settings())

        def call(team):
            return embedder.embed(b'{"input": "a", "model": "m"}', 1, WIDTH, worker.request(team))

        for team, allowed in [("greedy", 4), ("quiet", 2)]:
            calls.extend(asyncio.create_task(call(team)) for _ in range(allowed))
            await until(lambda: len(server.calls) == len(calls))
            with pytest.raises(Overloaded, match=f"{allowed} of them for your team"):
                await call(team)
        may_reply.set()
        await asyncio.gather(*calls)
        assert (await call("greedy")).vectors.shape == (1, WIDTH)
        await embedder.close()

    with running_upstream() as server:
        server.respond = lambda call: may_reply.wait(60) and call.reply(response_to(call.document))
        asyncio.run(scenario(server))


@pytest.mark.parametrize("family", ["orthogonal", "gaussian", "sparse", "hadamard", "cauchy"])
def test_an_evicted_matrix_is_freed_without_the_garbage_collector(family):
    async def scenario():
        worker = Worker(MIB + MIB // 32)
        projector = Projector({"family": family, "input_dim": 256, "output_dim": 64})
        await worker.use("a", projector)
        transform = weakref.ref(projector._transform)
        del projector
        await worker.use("a", matrix_of(1, 1))
        assert transform() is None

    gc.disable()
    try:
        asyncio.run(scenario())
    finally:
        gc.enable()
