"""A client from openapi-typescript and openapi-fetch compiles under ``tsc --strict``, and runs."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

from isosketch import Projector
from tests.support import needs
from tests.support.service import environment

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "typescript"


def test_the_lock_file_names_no_registry():
    packages = json.loads((EXAMPLE / "package-lock.json").read_text())["packages"]
    assert [name for name, entry in packages.items() if name and "integrity" not in entry] == []
    assert [name for name, entry in packages.items() if "resolved" in entry] == []


def test_the_example_and_the_manual_compile_with_no_cast_and_get_the_right_sketches(service, tmp_path):
    node = needs.program("node")
    tools = Path(needs.program(str(EXAMPLE / "node_modules" / ".bin" / "tsc"))).parent
    (tmp_path / "node_modules").symlink_to(tools.parent)
    for name in "client.ts", "package.json", "tsconfig.json":
        shutil.copy(EXAMPLE / name, tmp_path)
    shutil.copy(Path(__file__).with_name("other_routes.ts"), tmp_path)
    manual = re.search(r"```ts\n(.*?)```", (ROOT / "docs" / "api.md").read_text(), re.DOTALL)[1]
    (tmp_path / "manual.ts").write_text(manual)
    for source in tmp_path.glob("*.ts"):
        code = re.sub(r"//.*|/\*.*\*/", "", source.read_text())
        assert not re.search(r"\bas\b|\bany\b|[\w)\]]![^=]", code), source.name

    def run(*arguments):
        options = {"cwd": tmp_path, "env": environment(url=service.url), "capture_output": True, "text": True}
        done = subprocess.run([node, *arguments], **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    # As a .ts file, the generated code is checked even though skipLibCheck is on.
    run(tools / "openapi-typescript", ROOT / "openapi" / "openapi.json", "--output", "isosketch.ts")
    run(tools / "tsc", "--strict")
    printed = json.loads(run("build/client.js"))

    projector = Projector({"input_dim": 4, "output_dim": 2, "seed": 42})
    expected = projector.project([[1, 2, 3, 4], [0, 1, 0, 1], [5, 0, 0, 2]])
    assert np.float32(printed.pop("sketches")).tobytes() == expected.tobytes()
    assert np.float32(printed.pop("binary")).tobytes() == expected.tobytes()
    assert printed == {"id": projector.id, "pairs": 3, "problem": "urn:isosketch:problem:invalid-batch"}
