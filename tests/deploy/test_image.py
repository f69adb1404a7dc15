"""The Dockerfile's build stage, command and health check, run as plain processes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dockerfile_parse import DockerfileParser

from isosketch import Client
from tests.support.redis import free_port
from tests.support.service import environment

ROOT = Path(__file__).parents[2]
PREFIX = "/opt/isosketch"


def compiled(cache):
    return {(path.relative_to(cache), path.read_bytes()) for path in cache.rglob("*.nb[ci]")}


@pytest.mark.install
def test_the_install_steps_give_a_healthy_service_that_compiles_nothing(tmp_path):
    with (ROOT / "deploy" / "Dockerfile").open("rb") as file:
        steps = [(step["instruction"], step["value"]) for step in DockerfileParser(fileobj=file).structure]
    last_stage = max(number for number, (name, _) in enumerate(steps) if name == "FROM")
    source, prefix = tmp_path / "src", tmp_path / "opt"
    source.mkdir()
    building = environment() | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    }

    for name, value in steps[:last_stage]:
        if name == "RUN":
            subprocess.run(
                value.replace(PREFIX, str(prefix)), shell=True, check=True, cwd=source, env=building
            )
        elif name == "COPY":
            *paths, target = value.replace(PREFIX, str(prefix)).split()
            for path in paths:
                if (ROOT / path).is_dir():
                    shutil.copytree(
                        ROOT / path, source / target, ignore=shutil.ignore_patterns("__pycache__")
                    )
                else:
                    shutil.copy(ROOT / path, source / target)
    shutil.rmtree(source)  # The last stage has only the environment.
    for path in prefix.rglob("isosketch/**/*.py"):  # A layer of an image keeps only whole seconds.
        os.utime(path, (int(path.stat().st_mtime),) * 2)

    final = dict(steps[last_stage:])
    health_check = json.loads(final["HEALTHCHECK"].partition("CMD")[2])
    command = json.loads(final["ENTRYPOINT"].replace(PREFIX, str(prefix))) + json.loads(final["CMD"])
    port = free_port()
    paths = {"PATH": f"{prefix / 'bin'}:{os.defpath}", "NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    running = {"env": environment(port=port, data_dir=tmp_path / "data") | paths}

    assert subprocess.run(health_check, stderr=subprocess.DEVNULL, **running).returncode == 1
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True, **running) as service:
        try:
            assert "ready" in service.stdout.readline()
            assert subprocess.run(health_check, **running).returncode == 0
            with Client(f"http://127.0.0.1:{port}") as client:
                for fields in ({"output_dim": 16}, {"family": "hadamard", "output_type": "trellis"}):
                    projection = client.create(input_dim=64, **fields)
                    assert len(client.project(projection, np.eye(3, 64, dtype=np.float32))) == 3
        finally:
            service.terminate()
    assert service.returncode == 0
    assert compiled(tmp_path / "numba") == compiled(prefix / "kernels") != set()
