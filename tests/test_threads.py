"""Several threads give the same results as one, and stay within what the process may use."""

import math
import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

from isosketch import Projector, sample, threads
from isosketch.analysis.measuring import rounds, tiles
from isosketch.api.settings import Settings
from isosketch.certificates.issue import StreamCertifier
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.models.certificate_2 import CertifyRequest
from isosketch.work import cancellable
from tests.analysis.cases import certified
from tests.sketch.specs import SEEDED
from tests.support.command import run_command

ROWS = np.tile(sample.load(), (4, 1))[:3989]


def projector(**fields):
    return Projector({"input_dim": 384, "output_dim": 101, "seed": 1} | fields)


def threads_used(rows, **options):
    """The threads that project ``rows``. Each waits a moment, so that the others get a share."""
    seen, made = set(), projector()
    apply = made._apply
    made._apply = lambda batch: (seen.add(threading.get_ident()), threading.Event().wait(0.02), apply(batch))[
        2
    ]
    made.project(rows, **options)
    return seen


def blas_threads():
    return {library["num_threads"] for library in rounds._blas().info()}


@pytest.fixture
def blas_in_rounds(monkeypatch):
    """Makes the tiles small. For each round that is shared, it lists the threads that BLAS may use."""
    seen = []

    def recorded(function, jobs):
        seen.append(blas_threads())
        return threads.in_parallel(function, jobs)

    monkeypatch.setattr(tiles, "MAX_BLOCK_ROWS", 100)
    monkeypatch.setattr(rounds, "in_parallel", recorded)
    return seen


@pytest.mark.parametrize(
    "fields",
    [{"family": family} for family in SEEDED]
    + [{"metric": "cosine", "output_type": name} for name in ("float16", "int8", "bits", "trellis")],
    ids=lambda fields: "-".join(fields.values()),
)
def test_the_bytes_are_the_same_with_1_2_and_7_threads(fields):
    made = projector(**fields)
    for rows in (ROWS, scipy.sparse.csr_array(ROWS[:300] * (ROWS[:300] > 0.05))):
        assert len({made.project(rows, threads=count).tobytes() for count in (1, 2, 7)}) == 1


def test_a_search_is_the_same_with_1_2_and_7_threads():
    made = projector(output_type="trellis", output_dim=384, bits_per_dim=1)
    codes, queries = made.project(ROWS), ROWS[::40]
    one, *others = [
        [
            *made.search(queries, codes, threads=count),
            *made.search(queries, codes, originals=ROWS, threads=count),
            *made.distances(queries, codes, threads=count),
        ]
        for count in (1, 2, 7)
    ]
    for other in others:
        assert all(map(np.array_equal, one, other))


@pytest.mark.parametrize("output_type", ["float32", "trellis"])
def test_the_commands_sketches_and_figures_are_the_same_with_1_2_and_7_threads(
    output_type, tmp_path, blas_in_rounds
):
    np.save(tmp_path / "in.npy", ROWS[:700])
    flags = ["--output-dim", 101, "--seed", 1, "--output-type", output_type, "--neighbors", 10, "--json"]
    files = [tmp_path / "in.npy", tmp_path / "out.npy", "--certify", tmp_path / "certificate.json"]
    one, *others = [
        run_command("project", *files, *flags, "--threads", count).json["certificate"] for count in (1, 2, 7)
    ]
    for other in others:
        assert (other["output_sha256"], other["measured"]) == (one["output_sha256"], one["measured"])
    assert blas_in_rounds
    assert "threads must be" in run_command("project", *files, *flags, "--threads", 0, status=2).err


@pytest.mark.parametrize(
    ("rows", "fields", "options"),
    [
        (ROWS[:400], {"metric": "cosine"}, {"recall": 0.5}),
        (ROWS[:400], {"output_type": "bits"}, {}),
        (ROWS[:250], {"family": "cauchy"}, {}),
        (scipy.sparse.csr_array(ROWS[:400] * (ROWS[:400] > 0.1)), {}, {"neighbors": 3}),
        (ROWS[:400], {}, {"all_pairs_limit": 10, "sample_pairs": 8000}),
    ],
    ids=["cosine", "bits", "l1", "sparse", "sampled"],
)
def test_rows_on_disk_get_the_same_figures_with_1_2_and_7_threads(rows, fields, options, blas_in_rounds):
    made, found = projector(**fields), []
    with StreamCertifier(made, CertifyRequest(eps=0.5, **options)) as stream:
        stream.add(rows, made.project(rows))
        for count in (1, 2, 7):
            blas_in_rounds.clear()
            with threads.using_threads(count):
                found.append(stream.finish().measured)
            assert bool(blas_in_rounds) == (count > 1)
    assert found[0] == found[1] == found[2]


def test_blas_has_one_thread_while_tiles_are_shared_and_gets_its_threads_back(blas_in_rounds):
    def measure():
        with threads.using_threads(2):
            return certified(projector(), ROWS[:400]).measured.mean_ratio

    with rounds._blas().limit(limits=2), ThreadPoolExecutor(1) as callers:
        other = callers.submit(measure)
        assert measure() == other.result() == measure()
        assert (set().union(*blas_in_rounds), blas_threads()) == ({1}, {2})


def test_a_small_batch_is_measured_on_the_calling_thread(blas_in_rounds):
    with threads.using_threads(7):
        certified(projector(), ROWS[:200], neighbors=3)
    assert blas_in_rounds == []


@pytest.mark.parametrize(("count", "held"), [(1, 1), (2, 4), (1000, 16)])
def test_only_one_round_of_tiles_is_computed_ahead(count, held):
    done = []
    with threads.using_threads(count):
        next(rounds.in_rounds([lambda: done.append(1)] * 100))
    assert len(done) == held


def test_a_round_is_cancelled_between_its_tiles():
    done = []

    def check():
        if done:
            raise TimeoutError

    with threads.using_threads(2), cancellable(check), pytest.raises(TimeoutError):
        list(rounds.in_rounds([lambda: done.append(1)] * 4))
    assert len(done) <= 2
    assert not rounds._LIMITING_BLAS.locked()


def test_a_large_batch_is_shared_and_a_small_one_is_not():
    assert len(threads_used(ROWS, threads=3)) == 3
    assert threads_used(ROWS, threads=1) == threads_used(ROWS[:32], threads=3) == {threading.get_ident()}


def test_the_first_bad_row_is_named_by_its_number_in_the_batch():
    rows = ROWS.copy()
    rows[[2500, 3900], 7] = np.nan
    with pytest.raises(InvalidBatch, match="row 2500, column 7"):
        projector().project(rows, threads=7)


def test_many_callers_can_share_one_projector():
    made = projector()
    with ThreadPoolExecutor(6) as callers:
        found = set(callers.map(lambda _: made.project(ROWS, threads=2).tobytes(), range(12)))
    assert found == {projector().project(ROWS, threads=1).tobytes()}


def count_threads():
    return len(threads_used(ROWS, threads=2))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_starts_threads_of_its_own():
    assert count_threads() == 2
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(count_threads).get(60) == 2


@pytest.mark.parametrize("count", [0, -1, 1.5, True, "2", 10**6])
def test_a_bad_number_of_threads_is_refused(count):
    with pytest.raises(InvalidOption, match="threads must be"):
        projector().project(ROWS[:1], threads=count)


@pytest.mark.parametrize(
    ("variable", "quota", "cores"),
    [("", math.inf, 8), ("3", math.inf, 3), ("2,1", 4, 2), ("64", 2.5, 2), ("many", 0.25, 1), ("0", 100, 8)],
)
def test_the_default_is_the_least_of_affinity_quota_and_omp_num_threads(variable, quota, cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert threads.usable_cores() == cores


@pytest.mark.parametrize(("quota", "workers", "each"), [(math.inf, 2, 4), (4.5, 2, 2), (0.5, 3, 1)])
def test_the_services_workers_divide_the_cores_that_the_quota_allows(quota, workers, each, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    assert Settings(workers=workers).threads_per_lane == each


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/pod/app", {"pod/cpu.max": "200000 100000", "pod/app/cpu.max": "400000 100000"}, 2),
        (
            "4:cpu,cpuacct:/docker/1",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_the_quota_is_read_from_either_version_of_control_groups(membership, files, quota, tmp_path):
    named = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in named.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.cpu_quota(tmp_path) == quota
