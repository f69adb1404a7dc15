"""The commands of docs/cli.md and the code of docs/pipelines.md, run as they are written."""

import json
import re
import shlex
from collections import defaultdict
from pathlib import Path

import numpy as np

from isosketch import Projector, sample
from tests.support import needs
from tests.support.command import run_command

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_every_command_of_the_cli_page_succeeds(service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("vectors.npy", sample.load()[:300])
    np.save("queries.npy", sample.load()[300:302])
    Path("embeddings").mkdir()
    for number, rows in enumerate(np.split(sample.load()[:300], 2)):
        np.save(f"embeddings/{number}.npy", rows)
    lines = "".join(blocks("cli.md", "sh")).replace("$ISOSKETCH_URL", service.url).splitlines()
    printed = defaultdict(str)
    for program, *arguments in (shlex.split(line, comments=True) for line in lines):
        if program == "cmp":
            assert Path(arguments[0]).read_bytes() == Path(arguments[1]).read_bytes()
        else:
            printed[arguments[0]] += run_command(*arguments, url=service.url).out

    first_run = Projector(json.loads(Path("spec.json").read_text()))
    assert np.load("sketches.npy").tobytes() == first_run.project(np.load("vectors.npy")).tobytes()
    expected = {
        "calibrate": ["← chosen", "pca output_dim", r"target met +yes"],
        "create": [first_run.id, "products@2"],
        "project": ["Wrote 300 sketches to sketches.npy", "Wrote 300 sketches to again.npy"],
        "verify": [r"signature +valid", "vectors.npy gives these digests"],
        "show": ["first-run@1", r"output_type +int8"],
        "plan": [r"orthogonal +9\d\d +0.2 +yes", r"orthogonal +512 +0\.\d+", "Gaussian width"],
        "list": [rf"{first_run.id} .* first-run@1", "products@2"],
        "search": [r"1 +3 +\d\.npy +\d+ +0\.\d+", '"exact": true'],
        "fit": [r"method +pca", "fitted@1"],
        "share": ["default:products is shared with ads, search", "default:products is shared with search"],
        "retire": ["is retired"],
        "status": [r"redis +up", r"projections +\d+ +10,000"],
    }
    assert printed.keys() == expected.keys()
    for command, patterns in expected.items():
        assert [pattern for pattern in patterns if not re.search(pattern, printed[command])] == []


def test_the_client_and_scikit_learn_snippets_run(service, monkeypatch):
    needs.module("sklearn")
    monkeypatch.setenv("ISOSKETCH_URL", service.url)
    monkeypatch.delenv("ISOSKETCH_API_KEY", raising=False)
    found = {}
    for code in blocks("pipelines.md", "python"):
        if "isosketch.spark" not in code:
            exec(code, found)
    assert found["sketches"].shape == (1000, 128)
    assert found["model"].score(found["vectors"], found["topics"]) > 0.5
