"""docs/tutorial.md and docs/choosing.md, run as they are written."""

import json
import re
import shlex
from pathlib import Path

import numpy as np

from isosketch import Spec, sample
from tests.support.command import run_command

DOCS = Path(__file__).parents[2] / "docs"


def follow(page, url=""):
    """Run each block in order. Return the commands' results as JSON, and the Python blocks' variables."""
    results, variables = [], {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL):
        if language == "python":
            exec(code, variables)
            continue
        settings = {"url": url} if "isosketch create" in code else {}
        for line in code.replace("http://127.0.0.1:8000", url).splitlines():
            results.append(run_command(*shlex.split(line)[1:], "--json", **settings).json)
    return results, variables


def rows_of(search):
    return np.array([[found["row"] for found in query["neighbors"]] for query in search["results"]])


def test_the_tutorial_leads_from_embeddings_to_their_true_neighbors(service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results, variables = follow("tutorial.md", service.url)
    calibration, _, certificate, verified, rough, exact, created, signed, verified_signed = results

    assert calibration["spec"].items() >= {"output_type": "trellis", "bits_per_dim": 3}.items()
    assert np.load("codes.npy").shape == (995, calibration["row_bytes"])
    assert calibration["row_bytes"] < 150
    assert (certificate["verdict"], signed["verdict"]) == ("holds", "holds")
    assert verified["verified"] is verified_signed["verified"] is True
    assert signed["jws"]
    assert signed["projection_id"] == created["id"] == Spec.parse(calibration).id

    true = np.argsort(-np.load("queries.npy") @ np.load("vectors.npy").T)[:, :10]
    assert (rows_of(rough)[:, :, None] == true[:, None]).sum() / true.size > 0.85
    assert np.array_equal(rows_of(rough), variables["nearest"].indices)
    assert np.array_equal(rows_of(exact), true)
    assert exact["reads"] < 5 * 60


def test_the_commands_of_the_page_on_choosing_meet_their_targets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("vectors.npy", sample.load()[:200])
    # Without a seed, the held-out rows would now and then miss the target.
    monkeypatch.setattr("secrets.randbits", lambda bits: 1)
    (by_recall, by_size), _ = follow("choosing.md")
    assert by_recall["measured"]["neighbors"]["recall"] >= 0.9
    assert json.loads(Path("spec.json").read_text()) == by_recall["spec"]
    assert by_size["row_bytes"] <= 64
