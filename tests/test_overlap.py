"""Reading ahead and writing behind keep the order, the errors and the memory of a plain loop."""

import threading
from contextlib import closing

import numpy as np
import pytest

from isosketch import threads
from isosketch.threads import read_ahead, write_behind
from tests.support.command import run_command


@pytest.fixture(params=[1, 2])
def count(request, monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: request.param)
    return request.param


def test_at_most_one_item_is_read_ahead(count):
    made = []
    items = (made.append(threading.get_ident()) or number for number in range(100))
    with closing(read_ahead(items)) as ahead:
        assert [next(ahead) for _ in range(5)] == [0, 1, 2, 3, 4]
    assert len(made) == (5 if count == 1 else 6)
    assert (threading.get_ident() in made) == (count == 1)


def test_an_error_in_reading_comes_after_the_items_before_it(count):
    ahead = read_ahead(6 // number for number in (2, 1, 0))
    assert [next(ahead), next(ahead)] == [3, 6]
    with pytest.raises(ZeroDivisionError):
        next(ahead)


def test_writes_keep_their_order_and_at_most_one_waits(count):
    written = []
    with write_behind(lambda number: (threading.Event().wait(0.002), written.append(number))) as write:
        for number in range(10):
            write(number)
            assert len(written) >= number
    assert written == list(range(10))


@pytest.mark.parametrize(
    "afterwards", [lambda write: None, lambda write: write(1), lambda write: {}["later"]]
)
def test_an_error_in_writing_is_never_lost(count, afterwards):
    def run():
        with write_behind(lambda number: 1 / number) as write:
            write(0)
            afterwards(write)

    with pytest.raises(ZeroDivisionError):
        run()


def test_the_command_writes_the_same_file_and_the_same_error_with_1_2_and_7_threads(tmp_path):
    rows = np.random.default_rng(0).integers(-99, 99, (5000, 512)) / 8
    lines = [f"row {number}," + ",".join(map(str, row)) for number, row in enumerate(rows.tolist())]
    (tmp_path / "good.csv").write_text("\n".join(lines))
    (tmp_path / "bad.csv").write_text("\n".join([*lines, lines[0] + "x"]))
    files, errors = set(), set()
    for threads_asked in (1, 2, 7):
        flags = ["--output-dim=8", "--seed=1", "--threads", threads_asked]
        run_command("project", tmp_path / "good.csv", out := tmp_path / f"{threads_asked}.jsonl", *flags)
        files.add(out.read_bytes())
        errors.add(run_command("project", tmp_path / "bad.csv", tmp_path / "no.npy", *flags, status=2).err)
    assert [file.count(b"\n") for file in files] == [5000]
    assert ["line 5001" in error for error in errors] == [True]
    assert not (tmp_path / "no.npy").exists()
