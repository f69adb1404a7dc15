"""The pages of a service that has API keys."""

import json

import pytest

from isosketch import sample, verify_certificate
from tests.api.helpers import new_key, npy, problem
from tests.api.pages.checks import assert_usable, button, downloaded, expect
from tests.api.pages.kinds import issue, report_path
from tests.support.redis import eventually
from tests.support.service import running_service


# Autouse, so that the keys are made before the browser takes this thread's event loop.
@pytest.fixture(scope="module", autouse=True)
def site(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("keyed")
    with running_service(data_dir, max_body_bytes=1_000_000, quota_certificates=2) as service:
        service.keys = {
            (team, role): new_key(team, role, data_dir=service.data_dir)[1]["authorization"].split()[1]
            for team, role in [("search", "manage"), ("search", "use"), ("ads", "use"), ("full", "manage")]
        }
        service.http.headers["authorization"] = f"Bearer {service.keys['search', 'manage']}"
        service.report = report_path(issue(service, "holds"))
        service.http.headers["authorization"] = f"Bearer {service.keys['full', 'manage']}"
        for kind in "holds", "violated":
            issue(service, kind)
        del service.http.headers["authorization"]
        eventually(lambda: service.http.get("/v1/info").json()["auth_required"])
        yield service


def give_key(page, key):
    page.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")


def test_no_work_is_done_and_no_report_is_shown_without_a_key(site):
    for path in "/playground/calibration?eps=0.5", "/playground/experiment", "/playground/report/name":
        problem(site.http.post(path), 401, "unauthorized")
    problem(site.http.get(site.report), 401, "unauthorized")


def test_a_link_to_a_report_asks_for_a_key_of_its_team(page, site, tmp_path):
    response = page.goto(site.url + site.report)
    assert (response.status, response.headers["www-authenticate"]) == (401, 'Bearer realm="isosketch"')
    for key, error in [
        ("wrong", "HTTP 401"),
        ("“pasted”", "Not a key"),
        (site.keys["ads", "use"], "HTTP 404"),
    ]:
        give_key(page, key)
        expect(page.get_by_role("alert")).to_contain_text(error)
    assert_usable(page)

    give_key(page, site.keys["search", "use"])
    expect(page.locator(".verdict > strong")).to_have_css("color", "rgb(20, 112, 63)")
    assert page.url == site.url + site.report
    sent = site.http.get(site.report, headers={"authorization": f"Bearer {site.keys['search', 'use']}"})
    assert downloaded(page, "Save the report", tmp_path).read_bytes() == sent.content


def test_the_playground_works_with_a_key_and_never_shows_it(page, site):
    page.goto(site.url)
    give_key(page, site.keys["search", "use"])
    page.get_by_role("slider").press("End")
    button(page, "Create and certify").click()
    expect(page.locator("#creation [role=alert]")).to_contain_text("needs a key with the role manage")

    give_key(page, site.keys["search", "manage"])
    button(page, "Create and certify").click()
    with page.expect_popup() as opened:
        page.get_by_role("link", name="Open the full report").click()
    expect(opened.value.locator("main")).to_contain_text(page.locator("code.id").inner_text())
    expect(page.locator("#curl")).to_contain_text("Bearer $ISOSKETCH_API_KEY")
    shown = page.content() + opened.value.content() + opened.value.url + site.log()
    assert [key for key in site.keys.values() if key in shown] == []

    page.reload()
    expect(page.get_by_role("slider")).to_be_visible()


def test_a_team_at_its_quota_sees_the_report_and_can_save_it(page, site, tmp_path):
    rows = sample.load()[:60, :24]
    page.goto(site.url)
    page.get_by_label("File of vectors").set_input_files(
        {"name": "a.npy", "mimeType": "", "buffer": npy(rows)}
    )
    give_key(page, site.keys["full", "manage"])
    button(page, "Create and certify").click()
    expect(page.locator("#creation")).to_contain_text("quota of certificates is full")
    expect(page.locator("#findings .verdict")).to_be_visible()
    expect(page.get_by_role("link", name="Open the full report")).to_have_count(0)

    page.goto(downloaded(page, "Save the report", tmp_path).as_uri())
    certificate = json.loads(downloaded(page, "Certificate as JSON", tmp_path).read_text())
    verified = verify_certificate(certificate, site.http.get("/.well-known/jwks.json").json())
    assert verified.certificate.n_vectors == len(rows)


def test_a_file_past_the_limit_is_refused_before_it_is_sent(page, site):
    page.goto(site.url)
    large = {"name": "large.npy", "mimeType": "", "buffer": bytes(1_000_001)}
    page.get_by_label("File of vectors").set_input_files(large)
    expect(page.locator("#calibration [role=alert]")).to_contain_text(
        "1,000,001 bytes, and the limit is 1,000,000"
    )
