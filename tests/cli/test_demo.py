import hashlib
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from isosketch import Projector, sample
from isosketch.analysis.calibration import calibrate
from isosketch.cli import demonstration
from isosketch.errors import VerificationFailed
from isosketch.models.calibration import CalibrateOptions
from tests.support.redis import eventually
from tests.support.service import START_SECONDS, environment


@pytest.fixture
def start(tmp_path):
    """Start the demo with ``tmp_path`` as its home, its working directory and its temporary directory."""
    started = []

    def start_demo(**settings):
        places = {"HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
        process = subprocess.Popen(
            [sys.executable, "-m", "isosketch", "demo"],
            cwd=tmp_path,
            env=environment(**settings) | places,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            # A test run in a shell's background would pass on an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield start_demo
    for process in started:
        with process:
            process.terminate()


def processes_in(directory):
    """Those whose working directory is under ``directory``, where the system can tell."""
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        try:
            if link.readlink().is_relative_to(directory):
                found.append(link.parent.name)
        except OSError:
            continue
    return found


def assert_nothing_is_left(directory):
    assert list(directory.iterdir()) == []
    eventually(lambda: not processes_in(directory))


def test_the_demo_shows_equal_bytes_and_a_true_certificate_whatever_the_users_settings(start, tmp_path):
    process = start(redis_url=f"unix://{tmp_path}/absent.sock", api_key="of-another-service", max_rows=1)
    out, err = process.communicate(timeout=START_SECONDS)
    assert process.returncode == 0, err

    rows = sample.load()
    options = CalibrateOptions(recall=0.9, output_type="auto", metric="cosine", seed=42)
    projector = Projector(calibrate(rows, options).spec)
    codes = projector.project(rows)
    assert f"takes {codes.shape[1]} bytes in place of 1,536" in out
    assert rows.nbytes > 10 * codes.nbytes
    assert out.count(hashlib.sha256(codes).hexdigest()[:32]) == 3
    found, true = projector.search(rows, codes, k=11).indices[:, 1:], np.argsort(-rows @ rows.T)[:, 1:11]
    recall = (found[:, :, None] == true[:, None]).sum() / true.size
    assert float(re.search(r"recall@10 +(0\.\d+) ±", out)[1]) == pytest.approx(recall, abs=0.001)
    assert re.search(r"crt_\w+ \(signed\)", out)
    assert re.search("verdict +holds", out)
    assert_nothing_is_left(tmp_path)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=lambda stop: stop.name)
def test_a_stopped_demo_leaves_nothing_behind(start, tmp_path, stop):
    process = start()
    eventually(lambda: list(tmp_path.rglob("*.sock")), START_SECONDS)
    process.send_signal(stop)
    _, err = process.communicate(timeout=START_SECONDS)
    assert process.returncode == 128 + stop
    assert "Traceback" not in err
    assert_nothing_is_left(tmp_path)


def test_a_difference_of_one_bit_fails_the_demo():
    rows = np.ones((2, 3), np.float32)
    changed = rows.copy()
    changed[1, 2] = np.nextafter(rows[1, 2], 2)
    with pytest.raises(VerificationFailed, match="different bytes"):
        demonstration.compare({"one": rows, "two": rows, "three": changed})
