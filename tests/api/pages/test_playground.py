"""The routes behind the playground. These need no browser."""

import html
import json
import re

import numpy as np
import pytest

from isosketch import sample
from tests.api.helpers import post_rows, problem

ROWS = sample.load()[:120, :48]


def figures(response, label):
    assert response.status_code == 200, response.text
    return re.findall(rf"<dt>{label}</dt><dd><strong>(.*?)</strong>", response.text.replace("−", "-"))


def choices(response):
    found = re.findall(r'data-id="(\w+)" data-spec="([^"]*)"', response.text)
    return [(projection_id, json.loads(html.unescape(spec))) for projection_id, spec in found]


@pytest.mark.parametrize(
    "options",
    [
        {"eps": 0.6},
        {"recall": 0.5, "family": "sparse", "compare": "pca"},
        {"recall": 0.5, "metric": "cosine", "output_type": "int8"},
        {"recall": 0.1, "output_type": "bits"},
        {"recall": 0.05, "metric": "l1"},
    ],
    ids=str,
)
def test_the_curves_and_the_suggestion_are_those_of_the_api(service, options):
    response = post_rows(service.http, "/playground/calibration", ROWS, seed=3, **options)
    expected = post_rows(service.http, "/v1/calibrate", ROWS, seed=3, **options).json()
    assert figures(response, "Recall@10") == [f"{point['recall']:.3f}" for point in expected["curve"]]
    projection_id, spec = choices(response)[
        int(re.search(r'type="range".*? value="(\d+)"', response.text)[1])
    ]
    assert spec == expected["spec"]
    assert service.create(**spec)["id"] == projection_id


@pytest.mark.parametrize("target", [{"recall": 0.7}, {"max_bytes": 20}, {"recall": 1}], ids=str)
def test_recall_is_plotted_against_bytes_with_a_curve_for_each_output_type(service, target):
    options = {"seed": 3, "metric": "cosine", "output_type": "auto"} | target
    response = post_rows(service.http, "/playground/calibration", ROWS, **options)
    expected = post_rows(service.http, "/v1/calibrate", ROWS, **options).json()
    assert "recall@10 against bytes per vector" in response.text
    legend = re.findall(r'<li><i class="line series-[^"]*"></i>(\w+)', response.text)
    assert legend == 2 * ["float32", "float16", "int8", "bits", "trellis"]
    offered = [spec for _, spec in choices(response)]
    [points] = [c["points"] for c in expected["output_types"] if c["points"][0]["spec"] == offered[0]]
    assert offered == [point["spec"] for point in points]
    assert figures(response, "Recall@10") == [f"{point['recall']:.3f}" for point in points]
    suggested = offered[int(re.search(r'type="range".*? value="(\d+)"', response.text)[1])]
    assert suggested == (expected["spec"] or offered[-1])


def test_a_missed_target_still_offers_the_specs_that_were_measured(service):
    response = post_rows(service.http, "/playground/calibration", ROWS, eps=0.001)
    assert "No dimension meets the target" in response.text
    (seed,) = {spec["seed"] for _, spec in choices(response)}
    again = post_rows(service.http, "/playground/calibration", ROWS, eps=0.001, seed=seed)
    assert again.text == response.text


@pytest.mark.parametrize(
    "rows", [np.ones((30, 4)), np.eye(30), ROWS[:, :2]], ids=["alike", "one-hot", "narrow"]
)
def test_degenerate_vectors_are_drawn_or_refused_as_the_api_does(service, rows):
    response = post_rows(service.http, "/playground/calibration", rows, eps=0.5, seed=1)
    expected = post_rows(service.http, "/v1/calibrate", rows, eps=0.5, seed=1)
    assert response.status_code == expected.status_code < 500


def test_the_classic_experiment_has_mean_zero_and_deviation_root_two_over_k(service):
    response = service.http.post("/playground/experiment")
    assert "1,000 → 10" in response.text
    assert "Theory: chi-square law for output_dim 10" in response.text
    # Three standard errors of each, over 1,000 seeds.
    assert float(*figures(response, "Mean error")) == pytest.approx(0, abs=0.043)
    assert float(*figures(response, "Standard deviation")) == pytest.approx(0.447, abs=0.038)


def test_a_rotation_shows_no_error(service):
    options = {"family": "orthogonal", "input_dim": 8, "output_dim": 8, "seeds": 20}
    assert (
        float(*figures(service.http.post("/playground/experiment", params=options), "Standard deviation"))
        < 1e-3
    )


@pytest.mark.parametrize(
    ("options", "status", "code"),
    [
        (
            {"family": "orthogonal", "input_dim": 4096, "output_dim": 256, "seeds": 5000},
            413,
            "limit-exceeded",
        ),
        ({"seeds": 10**9}, 422, "invalid-option"),
        ({"family": "cauchy"}, 422, "invalid-option"),
        ({"family": "orthogonal", "input_dim": 4}, 422, "invalid-spec"),
    ],
)
def test_an_experiment_that_is_too_long_or_senseless_is_refused(service, options, status, code):
    assert problem(service.http.post("/playground/experiment", params=options), status, code)["detail"]


def test_only_the_listed_files_are_served(service):
    assert service.http.get("/playground/sample.npy").content == sample.PATH.read_bytes()
    for name in "page.css", "..%2Frendering.py", "%00":
        problem(service.http.get(f"/playground/{name}"), 404, "not-found")
