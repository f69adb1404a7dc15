"""The deployment files, against their published schemas and against the service's own settings."""

import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from dockerfile_parse import DockerfileParser

from isosketch import __version__
from isosketch.api.settings import Settings

ROOT = Path(__file__).parents[2]
KUBERNETES = ROOT / "deploy" / "kubernetes"
GIB = 2**30

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
KUSTOMIZATION = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())
MANIFESTS = {
    manifest["kind"]: manifest
    for manifest in (yaml.safe_load((KUBERNETES / name).read_text()) for name in KUSTOMIZATION["resources"])
}
POD = MANIFESTS["Deployment"]["spec"]["template"]
(CONTAINER,) = POD["spec"]["containers"]


@pytest.fixture(scope="module")
def dockerfile():
    with (ROOT / "deploy" / "Dockerfile").open("rb") as file:
        yield DockerfileParser(fileobj=file)


def settings_of(*environments):
    """Use the constructor, which rejects an unknown setting. In the environment it would be ignored."""
    variables = {name: value for environment in environments for name, value in environment.items()}
    ours = variables.keys() - {"PATH", "NUMBA_CACHE_DIR"}
    return Settings(**{name.removeprefix("ISOSKETCH_").lower(): variables[name] for name in ours})


def test_the_compose_file_follows_its_schema():
    check = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"]
    done = subprocess.run([sys.executable, *check], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("kind", ["Deployment", "Service", "HorizontalPodAutoscaler", "PodDisruptionBudget"])
def test_each_manifest_follows_its_schema(kind):
    assert kubernetes_validate.validate(MANIFESTS[kind], "1.34", strict=True)


def test_the_manifests_select_the_pods_of_this_release():
    labels = POD["metadata"]["labels"]
    assert MANIFESTS["Service"]["spec"]["selector"] == labels
    assert MANIFESTS["Deployment"]["spec"]["selector"]["matchLabels"] == labels
    assert MANIFESTS["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"] == labels
    target = MANIFESTS["HorizontalPodAutoscaler"]["spec"]["scaleTargetRef"]
    assert target["name"] == MANIFESTS["Deployment"]["metadata"]["name"]
    assert CONTAINER["image"] == f"isosketch:{__version__}"
    assert KUSTOMIZATION["images"][0]["newTag"] == __version__


def test_a_pod_has_the_memory_and_time_that_its_settings_need(dockerfile):
    variables = {entry["name"]: entry.get("value") for entry in CONTAINER["env"]}
    settings = settings_of(dockerfile.envs, variables)
    memory = int(CONTAINER["resources"]["limits"]["memory"].removesuffix("Gi")) * GIB
    assert settings.workers * (settings.max_bytes_in_flight + settings.cache_bytes + GIB // 2) <= memory
    assert settings.lame_duck_seconds + settings.drain_seconds < POD["spec"]["terminationGracePeriodSeconds"]
    assert CONTAINER["ports"][0]["containerPort"] == settings.port
    assert settings.require_keys
    assert not settings.no_auth
    assert settings.host == "::"
    assert POD["spec"]["enableServiceLinks"] is False


def test_compose_and_nginx_agree_with_the_settings(dockerfile):
    nginx = (ROOT / "deploy" / "nginx.conf").read_text()
    for name in ("replica-1", "replica-2"):
        replica = COMPOSE["services"][name]
        settings = settings_of(dockerfile.envs, replica["environment"])
        memory = int(replica["mem_limit"].removesuffix("g")) * GIB
        assert settings.max_bytes_in_flight + settings.cache_bytes + GIB // 2 <= memory
        assert settings.drain_seconds < int(replica["stop_grace_period"].removesuffix("s"))
        assert f"server {name}:{settings.port} " in nginx
        assert f"client_max_body_size {settings.max_body_bytes // 2**20}m;" in nginx
    published = [port for service in COMPOSE["services"].values() for port in service.get("ports", [])]
    assert published == ["127.0.0.1:8080:8080"]


def test_the_image_runs_as_the_user_that_the_pod_expects_and_gets_every_file_it_copies(dockerfile):
    steps = [(step["instruction"], step["value"]) for step in dockerfile.structure]
    context = POD["spec"]["securityContext"]
    assert [value for name, value in steps if name == "USER"] == [
        f"{context['runAsUser']}:{context['runAsGroup']}"
    ]
    assert context["runAsUser"] != 0
    copied = {
        path
        for name, value in steps
        if name == "COPY" and "--from" not in value
        for path in value.split()[:-1]
    }
    admitted = {
        line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")
    }
    assert copied == admitted


def test_the_probes_ask_for_routes_that_exist(service):
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert service.http.get(CONTAINER[probe]["httpGet"]["path"]).status_code == 200
