"""The playground and the report as a person uses them, in Chromium."""

import json
import subprocess
import sys

import numpy as np
import pytest

from isosketch import Projector, sample
from tests.api.helpers import npy, post_rows
from tests.api.pages.checks import MARKUP, assert_usable, button, downloaded, expect, stat
from tests.api.pages.kinds import issue, report_path
from tests.support import needs
from tests.support.service import environment

ROWS = sample.load()[:60, :24]
CSV = "\n".join(",".join(map(repr, row)) for row in ROWS.tolist())

DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    document.querySelector("h1").dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
}"""


@pytest.fixture(scope="module")
def opening(service):
    """What the playground shows first. It takes seconds to measure, so the tests share it."""
    options = {"recall": 0.9, "metric": "cosine", "output_type": "auto", "seed": 42}
    return post_rows(service.http, "/playground/calibration", sample.load(), **options).text


@pytest.fixture
def playground(page, service, opening):
    page.route("**/playground/calibration?*", lambda route: route.fulfill(body=opening), times=1)
    page.goto(service.url)
    expect(button(page, "Create and certify")).to_be_enabled()
    return page


def choose_file(page, name, content):
    page.get_by_label("File of vectors").set_input_files({"name": name, "mimeType": "", "buffer": content})


def chosen_spec(page):
    return json.loads(page.locator(".choice:visible").get_attribute("data-spec"))


def tab_to(page, control):
    for _ in range(30):
        page.keyboard.press("Tab")
        if control.evaluate("control => control === document.activeElement"):
            return
    pytest.fail(f"Tab does not reach {control}")


def test_the_keyboard_alone_leads_from_the_sample_to_a_report(page, service):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(service.url)
    size = stat(page.locator("#calibration"), "Bytes per vector")
    suggested = int(size.inner_text())
    assert suggested < 1536 / 10
    assert float(stat(page.locator("#calibration"), "Recall@10").inner_text()) >= 0.9
    tab_to(page, page.get_by_role("slider"))
    page.keyboard.press("ArrowRight")
    chosen = int(size.inner_text())
    assert chosen > suggested

    tab_to(page, button(page, "Create and certify"))
    page.keyboard.press("Enter")
    expect(page.locator("#findings")).to_contain_text("Holds")
    projection = service.http.get(f"/v1/projections/{page.locator('code.id').inner_text()}").json()
    assert Projector(projection).spec.codec.row_nbytes == chosen

    tab_to(page, page.get_by_role("link", name="Open the full report"))
    with page.expect_popup() as opened:
        page.keyboard.press("Enter")
    expect(opened.value.locator("main")).to_contain_text(projection["id"])
    assert [url for url in requested if not url.startswith(service.url)] == []


def test_the_playground_is_usable_on_a_phone_and_a_desktop(playground):
    button(playground, "Create and certify").click()
    button(playground, "Run the experiment").click()
    playground.get_by_text("More options").click()
    playground.get_by_text("The curves as a table").click()
    expect(playground.locator("figure")).to_have_count(5)
    assert_usable(playground)


def test_a_saved_report_opens_with_no_network_and_gives_back_its_certificate(page, service, tmp_path):
    certificate = issue(service, "violated")
    saved = tmp_path / "report.html"
    saved.write_bytes(service.http.get(report_path(certificate)).content)
    page.context.set_offline(True)
    page.goto(saved.as_uri())
    expect(page.locator(".verdict > strong")).to_have_text("Violated")
    expect(page.locator(".area.outside path")).to_have_css("fill", "rgb(187, 37, 48)")
    assert json.loads(downloaded(page, "Certificate as JSON", tmp_path).read_bytes()) == certificate
    assert_usable(page)


@pytest.mark.parametrize("source", ["sample", "npy", "csv"])
def test_the_copied_calls_run_and_give_the_chosen_sketches(playground, source, tmp_path):
    needs.program("curl")
    stem, rows = ("sample", sample.load()) if source == "sample" else ('-it\'s $(my) "file"', ROWS)
    if source != "sample":
        playground.get_by_text("More options").click()
        playground.get_by_label("How to read").fill("?skip_lines=1" if source == "csv" else "")
        content = f"1,2\n{CSV}".encode() if source == "csv" else npy(ROWS)
        (tmp_path / f"{stem}.{source}").write_bytes(content)
        choose_file(playground, f"{stem}.{source}", content)
        expect(playground.locator(".choice:visible")).to_contain_text("from 24")
    expected = Projector(chosen_spec(playground)).project(rows)

    def run_copied(language, program, after=""):
        button(playground, f"Copy {language}").click()
        expect(playground.locator(f"#{language.lower()}")).to_contain_text("Copied")
        code = playground.evaluate("navigator.clipboard.readText()") + after
        subprocess.run([*program, code], cwd=tmp_path, env=environment() | {"no_proxy": "*"}, check=True)

    run_copied("curl", ["sh", "-ec"])
    run_copied("Python", [sys.executable, "-c"], "\nsketches.tofile('from-python')")
    assert np.load(tmp_path / f"{stem}-sketches.npy").tobytes() == expected.tobytes()
    assert (tmp_path / "from-python").read_bytes() == expected.tobytes()


def test_a_dropped_file_replaces_the_sample_and_is_what_gets_certified(playground):
    playground.evaluate(DROP, ["mine.csv", CSV])
    expect(playground.locator(".choice:visible")).to_contain_text("from 24")
    playground.get_by_label("Allowed distortion").fill("0.001")
    button(playground, "Create and certify").click()
    expect(playground.locator("#findings")).to_contain_text("Violated")
    expect(stat(playground.locator("#findings"), "Pairs measured")).to_have_text("3,540")
    playground.get_by_role("slider").press("Home")
    expect(playground.locator("#findings")).to_have_count(0)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cells.csv", f"{CSV}\n{MARKUP}{',1' * 23}", MARKUP),
        ("few.json", "[[1, 2], [3, 4]]", "the batch has 2"),
        (f"{MARKUP}.parquet", "PAR1", f"{MARKUP}.parquet does not end in one of"),
    ],
    ids=["bad cell", "too few rows", "other format"],
)
def test_an_error_is_shown_as_text_and_leaves_no_stale_result(playground, name, content, message):
    choose_file(playground, name, content.encode())
    expect(playground.locator("#calibration [role=alert]")).to_contain_text(message)
    expect(playground.locator("img, figure, .snippet:visible")).to_have_count(0)
    expect(button(playground, "Create and certify")).to_be_disabled()
    playground.get_by_label("The sample").check()
    expect(playground.locator("figure")).to_have_count(2)
    expect(playground.locator("#calibration [role=alert]")).to_be_empty()


def test_an_ambiguous_file_is_settled_with_the_option_that_the_message_names(playground):
    counts = np.vstack([np.arange(24), np.round(1000 * ROWS)]).astype(int)
    choose_file(playground, "counts.csv", "\n".join(",".join(map(str, row)) for row in counts).encode())
    expect(playground.locator("#calibration [role=alert]")).to_contain_text("?header=true")
    playground.get_by_label("How to read").fill("?header=true")
    playground.keyboard.press("Enter")
    expect(playground.locator("#calibration .verdict")).to_contain_text("30 of the 60 rows")


def test_a_lost_connection_is_said_plainly(playground):
    playground.context.set_offline(True)
    button(playground, "Run the experiment").click()
    expect(playground.locator("#experiment [role=alert]")).to_contain_text("could not be reached")
