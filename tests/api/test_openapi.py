"""The OpenAPI file: that it is the app's, and that the app keeps to it."""

import json
import re
import subprocess
import sys
from pathlib import Path

from tests.support import needs
from tests.support.service import running_service

OPENAPI = Path(__file__).parents[2] / "openapi" / "openapi.json"
DOCUMENT = json.loads(OPENAPI.read_text())


def test_the_committed_file_is_what_the_app_serves(service):
    assert service.http.get("/openapi.json").json() == DOCUMENT, "run `make openapi`"


def test_every_reference_resolves_and_every_schema_is_used():
    components = DOCUMENT["components"]
    defined = {
        f"#/components/{kind}/{name}" for kind in ("schemas", "responses") for name in components[kind]
    }
    assert set(re.findall(r'"\$ref": "([^"]+)"', OPENAPI.read_text())) == defined


def test_the_examples_of_a_batch_are_accepted(service):
    path = f"/v1/projections/{service.create(input_dim=4, output_dim=2, seed=1)['id']}/project"
    expected = service.http.post(path, json=[1, 2, 3, 4]).json()["vectors"][0]
    content = DOCUMENT["paths"]["/v1/projections/{ref}/project"]["post"]["requestBody"]["content"]
    for media_type, entry in content.items():
        if "examples" in entry:
            body = bytes.fromhex(entry["examples"]["one_row"]["description"].split("`")[1])
        else:
            body = entry["example"] if isinstance(entry["example"], str) else json.dumps(entry["example"])
        response = service.http.post(path, content=body, headers={"content-type": media_type})
        assert response.json()["vectors"][0] == expected, media_type


def test_the_docs_page_loads_nothing_from_elsewhere(service):
    page = service.http.get("/docs").text
    links = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(links) == 3
    assert "://" not in page
    assert all(service.http.get(f"/{link}").status_code == 200 for link in links)


HOOKS = """
import schemathesis

schemathesis.serializer.alias(["application/x-ndjson", "text/csv", "text/tab-separated-values"], "text/plain")
schemathesis.serializer.alias("application/x-npy", "application/octet-stream")
"""
CONFIGURATION = """
hooks = "hooks"

[parameters]
"path.ref" = "fuzzed"
"path.name" = "fuzzed"

[[operations]]
include-method = "DELETE"
parameters = { "path.ref" = "expendable" }
"""
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)


def test_generated_requests_get_no_server_error_and_no_response_outside_the_schema(tmp_path):
    needs.module("schemathesis")
    (tmp_path / "schemathesis.toml").write_text(CONFIGURATION)
    (tmp_path / "hooks.py").write_text(HOOKS)
    with running_service(tmp_path / "data", max_work_seconds=2) as service:
        for seed, name in enumerate(["fuzzed", "expendable"]):
            projection = service.create(input_dim=4, output_dim=2, seed=seed)
            service.http.put(f"/v1/names/{name}", json={"projection_id": projection["id"]})
        command = [sys.executable, "-m", "schemathesis.cli", "run", OPENAPI, "--url", service.url]
        options = ["--checks", CHECKS, "--phases", "examples,fuzzing", "--max-examples", "20", "--seed", "1"]
        result = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        projected = service.metric("requests_total", route="/v1/projections/{ref}/project", status="200")
        assert projected > 0
