"""The report as the service sends it. These need no browser."""

import base64
import html
import json
import re
import xml.etree.ElementTree as ET
from functools import cache

import numpy as np
import pytest

from isosketch.api.pages import report
from isosketch.certificates.signature import read_certificate
from isosketch.certificates.summary import guarantee_sentence, verdict_sentence
from tests.analysis.cases import certified, stored
from tests.api.helpers import problem
from tests.api.pages.kinds import KINDS, issue, report_path

NAVIGATING = {"accept": "text/html,application/xhtml+xml,*/*;q=0.8"}
MARKUP = '"><script>alert(1)</script>'


@pytest.fixture(scope="module")
def issued(service):
    @cache
    def certificate_and_report(kind):
        certificate = issue(service, kind)
        response = service.http.get(report_path(certificate))
        assert response.status_code == 200, response.text
        return read_certificate(certificate), response

    return certificate_and_report


def words(response):
    body = re.sub(r"(?s)<head>.*</head>|<[^>]*>", " ", response.text)
    return " ".join(html.unescape(body).split())


class Drawing:
    """A plot read back into the units of its axes, from its ticks alone."""

    def __init__(self, svg):
        self.root = ET.fromstring(svg)
        self.x, self.y = self._axis("bottom", "x"), self._axis("left", "y")

    def _axis(self, side, coordinate):
        labels = self.root.findall(f".//g[@class='axis {side}']/g/text")
        values = [float(label.text.replace("−", "-")) for label in labels]
        return np.poly1d(np.polyfit([float(label.get(coordinate)) for label in labels], values, 1))

    def path(self, kind):
        numbers = re.findall(r"-?[\d.]+", self.root.find(f".//g[@class='{kind}']/path").get("d"))
        return self.x(np.array(numbers[::2], float)), self.y(np.array(numbers[1::2], float))

    def dots(self, kind):
        circles = self.root.findall(f".//g[@class='dots {kind}']/circle")
        return np.array([(self.x(float(dot.get("cx"))), self.y(float(dot.get("cy")))) for dot in circles])

    def area(self, kind):
        x, y = self.path(kind)
        return np.trapezoid(y, x)


def drawings(response):
    return [Drawing(svg) for svg in re.findall(r'(?s)(<svg viewBox[^>]*role="img".*?)<ul', response.text)]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_certificate_is_told_in_words_and_plots(issued, kind):
    certificate, response = issued(kind)
    text, measured = words(response), certificate.measured
    assert verdict_sentence(certificate).split(": ", 1)[-1].lower() in text.lower()
    for sentence in (
        guarantee_sentence(certificate),
        *certificate.warnings,
        *certificate.guarantee.assumptions,
    ):
        assert sentence in text
    for address in certificate.id, certificate.input_sha256, *certificate.spec.get("stages", ()):
        assert address in text
    assert not re.search(r"\b(None|nan|inf)\b", text)
    assert len(drawings(response)) == (2 if measured.pairs else 0)
    assert ("Allowed:" in text) == bool(measured.pairs and certificate.eps)
    assert response.text.count('<td class="outside">') == min(measured.violations or 0, 10)
    assert ('class="dots outside"' in response.text) == (certificate.verdict == "violated")
    assert len(response.content) < 120_000


@pytest.mark.parametrize(
    ("kind", "shown", "absent"),
    [
        ("holds", ["Holds Over 19,900 pairs", "Theory: Beta law", "For k-means"], ["Recall", "sampled"]),
        ("violated", ["Violated In", "Outside the limit"], ["Holds"]),
        ("no eps", ["No verdict", "Theory: chi-square"], ["Holds", "outside the limit"]),
        ("sampled", ["Holds on a sample", "Worst distortion seen", "Share of all pairs outside"], []),
        ("neighbors", ["Recall@10", "Error of cosines", "Approximately: Beta", "1,000,000"], ["Theory:"]),
        ("bits", ["as bits", "Error of angles", "No theorem covers"], ["Theory:"]),
        ("l1", ["ratio compares the ℓ1 distance", "× 0.3 to × 1.7"], ["squared"]),
        ("chain", ["orthogonal then orthogonal", "Stage 2"], []),
        ("trellis", ["Recall@10 is", "99% intervals held", "Query, code", "it is simulated"], ["k-means"]),
        ("recall", ["Holds Recall@10 is", "stored sketch was compared", "Largest rounding error"], []),
        ("plain", ["ratio compares the distance", "× 0.7 to × 1.3", "at most 3.449 times"], ["squared"]),
        ("signed draws", ["Holds on a sample", "signature seeded the draws"], ["steer"]),
        ("proved bits", ["radians, except with a probability"], ["No theorem covers"]),
        ("unresolved", ["Holds", "1 unresolved pair was set aside"], ["k-means"]),
        ("huge", ["original (× 10³⁶)"], []),
        ("identical rows", ["Nothing to check", "Identical pairs 3"], ["Holds", "Worst"]),
    ],
)
def test_a_report_shows_what_its_kind_has_and_nothing_else(issued, kind, shown, absent):
    text = words(issued(kind)[1])
    assert [phrase for phrase in shown if phrase not in text] == []
    assert [phrase for phrase in absent if phrase in text] == []


@pytest.mark.parametrize("kind", ["holds", "violated"])
def test_the_sentence_and_the_figure_show_one_worst_distortion(issued, kind):
    certificate, response = issued(kind)
    shown = re.findall(r"(?:The worst changed by|Worst distortion) ([\d.]+%)", words(response))
    assert shown == [f"{100 * certificate.measured.max_distortion:.4g}%"] * 2


def test_the_histogram_draws_the_ratios_the_band_and_the_law_to_scale(issued):
    certificate, response = issued("violated")
    histogram, measured = drawings(response)[0], certificate.measured
    band, _ = histogram.path("area band")
    assert (band.min(), band.max()) == pytest.approx((0.8, 1.2), abs=0.002)
    outside = histogram.area("area outside")
    assert outside == pytest.approx(measured.violations / measured.pairs, rel=0.1)
    assert outside + histogram.area("area measured") == pytest.approx(1, abs=0.01)
    assert histogram.area("line theory") == pytest.approx(1, abs=0.01)


def test_the_law_of_plain_ratios_has_their_spread(issued):
    certificate, response = issued("plain")
    x, y = drawings(response)[0].path("line theory")
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(y * (x - 1) ** 2, x) ** 0.5 == pytest.approx(certificate.measured.std_ratio, rel=0.1)


def test_the_scatter_puts_each_pair_at_its_distances(issued):
    certificate, response = issued("holds")
    scatter, measured = drawings(response)[1], certificate.measured
    expected = np.column_stack([measured.scatter.original, measured.scatter.projected])
    assert scatter.dots("measured") == pytest.approx(expected, abs=0.002)
    worst = np.array([(pair.original, pair.projected) for pair in measured.worst_pairs])
    assert scatter.dots("worst") == pytest.approx(worst, abs=0.002)


def test_a_report_names_no_other_file_and_carries_its_certificate(issued):
    certificate, response = issued("neighbors")
    links = re.findall(r'(?:href|src)="([^"]*)"', response.text)
    assert [link.partition(";")[0].partition(",")[0] for link in links] == [
        "data:image/svg+xml",
        "data:application/json",
    ]
    assert json.loads(base64.b64decode(links[1].partition(",")[2])) == certificate.to_dict()
    assert not re.search(r"<script|url\(|@import", response.text)


def test_the_policy_allows_no_script_and_stays_in_a_saved_copy(issued):
    _, response = issued("holds")
    policy = response.headers["content-security-policy"]
    assert policy.startswith("default-src 'none'; ")
    assert not re.search(r"script-src|unsafe|'self'|\*", policy)
    saved = re.search(r'http-equiv="Content-Security-Policy" content="([^"]*)"', response.text)[1]
    assert policy == html.unescape(saved) + "; frame-ancestors 'none'"
    assert response.headers["cache-control"] == "no-store"


def test_text_in_a_certificate_stays_text(issued):
    certificate, _ = issued("bits")
    marked = {
        "warnings": [MARKUP],
        "id": MARKUP,
        "spec": certificate.spec | {MARKUP: MARKUP, "family": MARKUP},
    }
    page = report.render(certificate.model_copy(update=marked))
    assert "<script" not in page
    assert MARKUP in html.unescape(page)


def test_a_missing_report_is_a_problem_for_a_program_and_a_page_for_a_browser(service):
    path = report_path({"id": "<img src=x>"})
    detail = problem(service.http.get(path, headers={"accept": "text/html"}), 404, "not-found")["detail"]
    response = service.http.get(path, headers=NAVIGATING)
    assert (response.status_code, response.headers["content-type"]) == (404, "text/html; charset=utf-8")
    assert detail in words(response)
    assert "<img" not in response.text


def test_a_violating_pair_that_was_drawn_twice_marks_no_other_pair():
    rows = [[0, 0], [1, 0], [0, 100]]
    certificate = certified(stored([[2, 0], [0, 1]]), rows, eps=0.5, all_pairs_limit=2, sample_pairs=100)
    assert certificate.measured.violations > 10
    assert report.render(certificate).count('<td class="outside">') == 1
