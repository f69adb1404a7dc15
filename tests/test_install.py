"""Installed outside the checkout with no extras, the service, the demo and the light client work."""

import hashlib
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from isosketch import Projector, sample
from tests.support import lowest, needs
from tests.support.service import environment

ROOT = Path(__file__).parents[1]
CLIENT = ROOT / "clients/python"


def built_wheel(project, folder):
    # By way of a source distribution, so that a file missing from that is noticed too.
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, project], check=True)
    return next(folder.glob("*.whl"))


def git_url(project, folder):
    needs.program("git")
    subdirectory = "" if project == ROOT else f"#subdirectory={project.relative_to(ROOT)}"
    return f"git+{ROOT.as_uri()}{subdirectory}"


def install(folder, constraints, *wanted):
    """Install into a new environment with no dependency built from source, and return its ``bin``."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
    pip = [sys.executable, "-m", "pip", "--python", folder / "venv", "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, "--only-binary=:all:", "--constraint", constraints, *wanted], check=True)
    return folder / "venv/bin"


def run_older_application(tools, service):
    program = [tools / "python", "-I", "-W", "error", ROOT / "tests/client/older_application.py", service.url]
    printed = subprocess.check_output(program, cwd=tools, env=environment(), text=True)
    sketches = Projector({"input_dim": 384, "output_dim": 32, "seed": 5}).project(sample.load()[:200])
    assert printed.strip() == hashlib.sha256(sketches).hexdigest()


@pytest.mark.install
def test_the_light_client_works_from_a_wheel_with_its_oldest_dependencies(service, tmp_path):
    (tmp_path / "lowest.txt").write_text(lowest.constraints(CLIENT / "pyproject.toml"))
    wheel = built_wheel(CLIENT, tmp_path / "dist")
    run_older_application(install(tmp_path, tmp_path / "lowest.txt", f"{wheel}[sparse]"), service)


@pytest.mark.install
def test_the_light_client_works_from_git_with_the_newest_dependencies_and_no_engine(service, tmp_path):
    tools = install(tmp_path, lowest.LOCK, git_url(CLIENT, tmp_path))
    installed = {path.name for path in tools.parent.glob("lib/*/site-packages/*")}
    assert installed & {"isosketch", "numba", "scipy", "fastapi", "redis"} == {"isosketch"}
    run_older_application(tools, service)


@pytest.mark.install
@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_a_plain_install_serves_and_demonstrates(source, tmp_path):
    tools = install(tmp_path, lowest.LOCK, source(ROOT, tmp_path / "dist"))
    outside = {"cwd": tmp_path, "env": environment(), "text": True}
    assert "The bytes are identical" in subprocess.check_output([tools / "isosketch", "demo"], **outside)

    with subprocess.Popen(
        [tools / "isosketch", "serve", "--port", "0"], stdout=subprocess.PIPE, **outside
    ) as service:
        try:
            with httpx.Client(
                base_url=service.stdout.readline().split()[-1], trust_env=False, timeout=60
            ) as http:
                route = http.post("/v1/projections", json={"input_dim": 3, "output_dim": 2}).headers[
                    "location"
                ]
                certificate = http.post(f"{route}/certify", json=[[1, 2, 3], [3, 1, 2]]).headers[
                    "isosketch-certificate"
                ]
                pages = ["/", "/docs", "/readyz", f"{certificate}/report"]
                assert [http.get(page).status_code for page in pages] == [200] * len(pages)
                private = http.post(
                    f"{route}/private?privacy_epsilon=1&privacy_delta=1e-6&clip_norm=1", json=[[1, 2, 3]]
                )
                assert private.is_client_error
                assert "its privacy extra" in private.json()["detail"]
        finally:
            service.terminate()
    assert service.returncode == 0
