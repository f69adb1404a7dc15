"""The pages of a service that has API keys."""

import pytest

from tests.api.helpers import new_key, problem
from tests.api.pages.checks import assert_usable, button, downloaded, expect
from tests.api.pages.kinds import issue, report_path
from tests.support.redis import eventually
from tests.support.service import running_service


# Autouse, so that the keys are made before the browser takes this thread's event loop.
@pytest.fixture(scope="module", autouse=True)
def site(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("keyed"), max_body_bytes=1_000_000) as service:
        service.keys = {
            (team, role): new_key(team, role, data_dir=service.data_dir)[1]["authorization"].split()[1]
            for team, role in [("search", "manage"), ("search", "use"), ("ads", "use")]
        }
        service.http.headers["authorization"] = f"Bearer {service.keys['search', 'manage']}"
        service.report = report_path(issue(service, "holds"))
        del service.http.headers["authorization"]
        eventually(lambda: service.http.get("/v1/info").json()["auth_required"])
        yield service


def give_key(page, key):
    page.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")


def test_no_work_is_done_and_no_report_is_shown_without_a_key(site):
    for path in "/playground/calibration?eps=0.5", "/playground/experiment":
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


def test_a_file_past_the_limit_is_refused_before_it_is_sent(page, site):
    page.goto(site.url)
    large = {"name": "large.npy", "mimeType": "", "buffer": bytes(1_000_001)}
    page.get_by_label("File of vectors").set_input_files(large)
    expect(page.locator("#calibration [role=alert]")).to_contain_text(
        "1,000,001 bytes, and the limit is 1,000,000"
    )
