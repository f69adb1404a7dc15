"""The service in a browser, under a path prefix behind nginx and from another site's page."""

import re
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
from pydantic import ValidationError

from isosketch import sample
from isosketch.api.settings import Settings
from tests.api.helpers import new_key, problem
from tests.api.pages.checks import button, expect
from tests.support import needs
from tests.support.browser import PHONE
from tests.support.redis import eventually, free_port
from tests.support.service import environment, running_service

MANUAL = (Path(__file__).parents[3] / "docs" / "operations.md").read_text()
SPEC = {"input_dim": 4, "output_dim": 2, "seed": 1}

NGINX = """
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    proxy_buffering off; client_body_buffer_size 4m;
    server {
        listen 127.0.0.1:%(port)d;
        location / { return 404; }
        location = /app { default_type text/html; return 200 "<link rel=icon href=data:,>"; }
        %(manual)s
        location /untold/ { proxy_pass %(open)s/; proxy_set_header Host $http_host; }
        location /team/kept { proxy_pass %(keyed)s; proxy_set_header Host $http_host; }
    }
}
"""


# Autouse, so that the key is made before the browser takes this thread's event loop.
@pytest.fixture(scope="module", autouse=True)
def site(service, tmp_path_factory):
    """A service with a key, CORS and ROOT_PATH. ``proxy`` is an nginx in front of it and of ``service``."""
    nginx, port, directory = needs.program("nginx"), free_port(), tmp_path_factory.mktemp("proxy")
    proxy = f"http://127.0.0.1:{port}"
    settings = {"root_path": "/team/kept/", "cors_origins": f"https://app.example.com, {proxy}/"}
    with running_service(directory / "data", **settings) as keyed:
        keyed.without_keys = {
            origin: keyed.http.get("/v1/projections", headers={"origin": origin}).status_code
            for origin in (proxy, "https://other.example.com")
        }
        keyed.proxy, keyed.key = proxy, new_key("search", "manage", data_dir=keyed.data_dir)[1]
        eventually(lambda: keyed.http.get("/v1/info").json()["auth_required"])
        manual = re.search(r"```nginx\n(location.*?)```", MANUAL, re.DOTALL)[1]
        manual = manual.replace("http://127.0.0.1:8000", service.url)
        values = {"port": port, "manual": manual, "open": service.url, "keyed": keyed.url}
        (directory / "nginx.conf").write_text(NGINX % values)
        command = [nginx, "-e", "stderr", "-p", directory, "-c", "nginx.conf", "-g", "daemon off;"]
        with subprocess.Popen(command) as process:
            try:
                eventually(lambda: httpx.get(f"{proxy}/app", trust_env=False), ignoring=httpx.ConnectError)
                yield keyed
            finally:
                process.terminate()


@pytest.mark.parametrize("prefix", ["/isosketch", "/team/kept"])
def test_the_paths_in_headers_and_in_the_openapi_file_lead_through_the_proxy(site, prefix):
    headers = site.key if prefix == "/team/kept" else {}
    with httpx.Client(base_url=site.proxy, headers=headers, trust_env=False, timeout=120) as http:
        created = http.post(f"{prefix}/v1/projections", json=SPEC)
        path = created.headers["location"]
        assert path == f"{prefix}/v1/projections/{created.json()['id']}"
        for verb in "certify", "project?certify=true":
            issued = http.post(f"{path}/{verb}", json=np.eye(4).tolist())
            assert http.get(issued.headers["isosketch-certificate"]).json()["id"] in issued.text
        assert http.get(f"{prefix}/openapi.json").json()["servers"] == [{"url": prefix}]
        assert f"{prefix}/docs lists" in problem(http.get(f"{prefix}/nothing"), 404, "not-found")["detail"]


@pytest.mark.parametrize("prefix", ["//example.com", "https://example.com", "/a/../b", "/a b", "/\\a", "/"])
def test_a_forwarded_prefix_that_is_not_a_plain_path_is_ignored(service, prefix):
    created = service.http.post("/v1/projections", json=SPEC, headers={"x-forwarded-prefix": prefix})
    assert created.headers["location"].startswith("/v1/")


@pytest.mark.parametrize("prefix", ["/isosketch", "/untold"])
def test_try_it_out_calls_the_service_under_its_prefix(page, site, prefix):
    page.goto(f"{site.proxy}{prefix}/docs")
    page.locator("#operations-projections-create_projection button").first.click()
    button(page, "Try it out").click()
    with page.expect_response(lambda response: response.request.method == "POST") as sent:
        button(page, "Execute").click()
    assert (sent.value.url, sent.value.ok) == (f"{site.proxy}{prefix}/v1/projections", True)
    expect(page.locator(".live-responses-table")).to_contain_text(sent.value.json()["id"])


def test_an_open_route_of_the_docs_fits_a_phone(page, service):
    page.set_viewport_size(PHONE)
    page.goto(f"{service.url}/docs")
    page.locator("#operations-projections-create_projection button").first.click()
    expect(page.locator(".responses-table")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_the_playground_its_snippets_and_its_report_stay_under_the_prefix(page, site, tmp_path):
    needs.program("curl")
    root, urls = f"{site.proxy}/team/kept", []
    page.context.on("request", lambda request: urls.append(request.url))
    key = site.key["authorization"].split()[1]
    page.goto(root)
    page.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")
    button(page, "Create and certify").click()
    with page.expect_popup() as opened:
        page.get_by_role("link", name="Open the full report").click()
    expect(opened.value.locator("#findings")).to_be_visible()
    assert opened.value.url.startswith(f"{root}/v1/certificates/")

    def run(snippet, program, after=""):
        code = page.locator(f"#{snippet} code").text_content() + after
        assert root in code
        variables = environment(api_key=key) | {"NO_PROXY": "*"}
        subprocess.run([*program, code], cwd=tmp_path, env=variables, check=True)

    run("curl", ["sh", "-ec"])
    run("python", [sys.executable, "-c"], "\nsketches.tofile('from-python')")
    sketches = np.load(tmp_path / "sample-sketches.npy")
    assert (len(sketches), sketches.tobytes()) == (
        len(sample.load()),
        (tmp_path / "from-python").read_bytes(),
    )

    page.goto(f"{root}/v1/certificates/none/report")
    page.get_by_role("link", name="Playground").click()
    page.get_by_role("link", name="API", exact=True).click()
    expect(page).to_have_url(f"{root}/docs")
    assert [url for url in urls if url.startswith("http") and not url.startswith(root)] == []


CALL = """async ([url, init]) => {
    try {
        const response = await fetch(url, init);
        return [response.status, response.headers.get("location"), response.headers.get("x-request-id")];
    } catch {
        return "blocked";
    }
}"""


def test_only_a_listed_site_can_read_responses_and_their_headers(browser, site, service):
    post = {"method": "POST", "body": '{"input_dim": 4, "output_dim": 2}'}
    headers = {"content-type": "application/json", "x-request-id": "cors"}
    with_key = post | {"headers": headers | site.key}
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(f"{site.proxy}/app")
        status, location, request_id = page.evaluate(CALL, [f"{site.url}/v1/projections", with_key])
        assert (status, request_id) == (201, "cors")
        assert page.evaluate(CALL, [site.url + location, {"method": "DELETE", "headers": site.key}])[0] == 204
        assert page.evaluate(CALL, [f"{site.url}{location}/project", post | {"headers": headers}])[0] == 401
        # CORS is off by default.
        assert page.evaluate(CALL, [f"{service.url}/v1/info", {}]) == "blocked"

        page.goto(f"{site.proxy.replace('127.0.0.1', 'localhost')}/app")
        assert page.evaluate(CALL, [f"{site.url}/v1/projections", with_key]) == "blocked"


def test_without_keys_a_listed_origin_is_served_and_others_are_refused(site):
    assert site.without_keys == {site.proxy: 200, "https://other.example.com": 403}


def test_origins_are_written_as_browsers_send_them():
    origins = Settings(cors_origins="HTTPS://App.example.com:443/ http://[::1]:8080,http://a:80").cors_origins
    assert origins == ("https://app.example.com", "http://[::1]:8080", "http://a")


@pytest.mark.parametrize(
    "setting",
    [
        {"cors_origins": "app.example.com"},
        {"cors_origins": "https://*.example.com"},
        {"cors_origins": "https://example.com/app"},
        {"cors_origins": "null"},
        {"root_path": "https://example.com/a"},
        {"root_path": "/v1"},
        {"embeddings_url": "api.example.com/v1"},
        {"embeddings_url": "https://api.example.com/v1/embeddings"},
    ],
    ids=str,
)
def test_an_address_that_could_never_work_is_refused_at_startup(setting):
    with pytest.raises(ValidationError, match=next(iter(setting))):
        Settings(**setting)
