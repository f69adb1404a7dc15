"""Choosing by bytes, through both clients and the command."""

import json

import numpy as np

from isosketch import Spec, sample
from isosketch.analysis.calibration import calibrate
from isosketch.models.calibration import CalibrateOptions
from tests.support.command import run_command

ROWS = sample.load()[:120, :48] + 0.2


def test_the_service_chooses_as_this_process_does_and_its_spec_can_be_posted(client):
    for options in {"recall": 0.7, "output_type": "auto"}, {"max_bytes": 20, "bits_per_dim": 2}:
        result = client.calibrate(ROWS, seed=1, **options)
        assert result.spec == calibrate(ROWS, CalibrateOptions(seed=1, **options)).spec
        assert "center" in result.spec
        assert client.project(client.create(result), ROWS).nbytes == len(ROWS) * result.row_bytes


def test_the_command_marks_its_choice_and_saves_a_spec_that_project_takes(service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", ROWS)
    line = "calibrate in.npy --recall 0.7 --output-type auto --seed 1 --save spec.json"
    printed = run_command(*line.split()).out
    assert run_command(*line.split(), url=service.url).out == printed
    spec = Spec.parse(json.loads((tmp_path / "spec.json").read_text()))
    [chosen] = [row for row in printed.splitlines() if "← chosen" in row]
    assert str(spec.codec.row_nbytes) in chosen.split()
    assert spec.center[:40] not in printed
    run_command("project", "in.npy", "codes.npy", "--spec", "spec.json")
    assert np.load("codes.npy").shape == (120, spec.codec.row_nbytes)
    missed = run_command("calibrate", "in.npy", "--recall", 0.99, "--max-bytes", 12, status=1).out
    assert "No spec of up to 12 bytes" in missed
