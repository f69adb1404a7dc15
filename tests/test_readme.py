"""The README's examples run as written, and every link in the docs leads somewhere."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import needs
from tests.support.service import environment

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "javascript/README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(language, url):
    blocks = re.findall(rf"```{language}\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    script = "\n".join(block for block in blocks if not block.startswith("make "))
    return script.replace("http://127.0.0.1:8000", url).replace(".venv/bin", str(Path(sys.executable).parent))


def test_the_shell_examples_give_one_set_of_sketches_and_a_true_certificate(service, tmp_path):
    needs.program("curl")
    (tmp_path / "service").symlink_to(ROOT / "service")
    subprocess.run(["sh", "-ec", examples("sh", service.url)], cwd=tmp_path, env=environment(), check=True)
    served = np.load(tmp_path / "served.npy")
    assert (len(served), served.dtype) == (1000, np.uint8)
    assert served.shape[1] < 1536 / 10
    assert np.array_equal(np.load(tmp_path / "codes.npy"), served)
    results = json.loads((tmp_path / "neighbors.json").read_text())["results"]
    assert [result["neighbors"][0]["row"] for result in results] == list(range(1000))
    assert json.loads((tmp_path / "certificate.json").read_text())["verdict"] == "holds"


def test_the_python_example_prints_what_it_says(service):
    program = examples("python", service.url)
    assert subprocess.check_output([sys.executable, "-c", program], env=environment(), text=True) == "holds\n"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings_that_exist(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]*)#?([^)"]*)', prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
