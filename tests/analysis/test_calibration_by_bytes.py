import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.sparse

from isosketch import Projector, Spec
from isosketch.analysis.calibration import calibrate, calibrate_cost
from isosketch.analysis.measuring.rows import shuffled_rows
from isosketch.errors import InvalidBatch, InvalidInput
from isosketch.models.calibration import CalibrateOptions
from isosketch.sketch.outputs import CODECS
from tests.analysis.cases import certified, normal_rows, topic_rows

ROWS = normal_rows(300, 64)
HELD_OUT = np.sort(shuffled_rows("calibration", 300)[150:])


def calibrated(rows=ROWS, **options):
    return calibrate(rows, CalibrateOptions.parse({"seed": 0, "output_type": "auto"} | options))


@cache
def usual():
    return calibrated(recall=0.75, metric="cosine")


def points(result):
    return [point for curve in result.output_types for point in curve.points]


def test_every_point_shows_what_a_certificate_measures_on_the_held_out_rows():
    assert [curve.output_type for curve in usual().output_types] == list(CODECS)
    for point in points(usual()):
        projector = Projector(point.spec)
        real = certified(projector, ROWS[HELD_OUT], neighbors=10).measured
        assert point.recall == pytest.approx(real.neighbors.recall, abs=0.004), point.spec
        assert point.row_bytes == projector.project(ROWS[0]).nbytes


def test_codes_are_scored_by_the_search_that_a_user_runs():
    projector, rows = Projector(usual().spec), ROWS[HELD_OUT]
    found = projector.search(rows, projector.project(rows), k=11).indices[:, 1:]
    true = np.argsort(-rows @ (rows / np.linalg.norm(rows, axis=1)[:, None]).T)[:, 1:11]
    recall = np.mean([len(set(one) & set(other)) / 10 for one, other in zip(found, true, strict=True)])
    assert usual().measured.neighbors.recall == pytest.approx(recall, abs=1e-3)
    assert {curve.output_type for curve in usual().output_types if curve.query == "original"} == {"trellis"}


def test_no_smaller_spec_of_any_type_clearly_meets_the_target():
    result = usual()
    assert result.met
    assert (result.spec["output_type"], result.spec["bits_per_dim"]) == ("trellis", 2)
    assert result.row_bytes == Spec.parse(result.spec).codec.row_nbytes
    assert all(point.recall < 0.75 for point in points(result) if point.row_bytes < result.row_bytes)


@pytest.mark.parametrize(("recall", "rate"), [(0.25, 0.5), (0.5, 1), (0.66, 2)])
def test_fewer_dimensions_are_used_between_and_below_the_rates(recall, rate):
    result = calibrated(normal_rows(300, 256), recall=recall, metric="cosine")
    assert result.spec["bits_per_dim"] == rate
    assert result.spec["output_dim"] < 256
    assert recall <= result.measured.neighbors.recall < recall + 0.06


def test_another_output_type_wins_where_codes_cannot_reach_the_target():
    assert calibrated(recall=0.975, metric="cosine").spec["output_type"] == "int8"
    assert calibrated(recall=0.975, metric="cosine", output_type="trellis").spec is None
    assert calibrated(eps=0.001).spec["output_type"] == "float16"


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_center_is_added_only_where_it_helps_and_comes_from_the_choosing_half(metric):
    assert "center" not in calibrated(recall=0.7, metric=metric).spec
    result, spoiled = calibrated(ROWS + 5, recall=0.7, metric=metric), ROWS + 5
    assert result.met
    assert "center" in result.spec
    uncentred = Projector(Spec.parse(result.spec).replace(center=None))
    assert certified(uncentred, ROWS[HELD_OUT] + 5, neighbors=10).measured.neighbors.recall < 0.5
    spoiled[HELD_OUT] -= 30
    assert calibrated(spoiled, recall=0.7, metric=metric).spec == result.spec


def test_a_recall_usually_holds_on_fresh_rows_and_in_a_larger_corpus():
    held = 0
    for seed in range(6):
        rows = topic_rows(1600, 32, seed)
        spec = calibrated(rows[:800], recall=0.6, output_type="trellis", seed=seed).spec
        held += spec is not None and certified(Projector(spec), rows).measured.neighbors.recall >= 0.6
    assert held >= 5


@pytest.mark.parametrize("max_bytes", [1, 10, 18, 30, 64, 1000])
def test_max_bytes_gives_the_best_recall_that_fits(max_bytes):
    result = calibrated(max_bytes=max_bytes, metric="cosine", output_type=None)
    assert result.met
    assert result.row_bytes <= max_bytes
    fitting = [point.recall for point in points(result) if point.row_bytes <= max_bytes]
    assert result.measured.neighbors.recall >= max(fitting) - 0.005


def test_a_target_and_a_size_together_give_the_smallest_that_fits_or_else_the_best():
    assert calibrated(recall=0.75, max_bytes=60, metric="cosine").spec == usual().spec
    short = calibrated(recall=0.8, max_bytes=10, metric="cosine")
    assert (short.met, short.row_bytes) == (False, 10)
    assert "No spec of up to 10 bytes" in short.notes[0]
    assert calibrated(max_bytes=10, output_type="float16").spec["output_dim"] == 5


def test_output_types_that_do_not_suit_the_rows_are_left_out():
    result = calibrated(ROWS * 1e6, recall=0.96)
    assert (result.spec["output_type"], result.met) == ("int8", True)
    assert [curve.output_type for curve in result.output_types] == ["float32", "int8", "trellis"]
    assert sum("is left out" in note for note in result.notes) == 2
    units = ROWS / np.linalg.norm(ROWS, axis=1)[:, None]
    assert "bits" in [curve.output_type for curve in calibrated(units, recall=0.5).output_types]
    assert len(calibrated(ROWS[:60], recall=0.3, metric="l1").output_types) == 1


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (ROWS[:24, :1], {}),
        (ROWS[:40, :5], {"family": "orthogonal"}),
        (ROWS[:60, :37], {"family": "sparse", "metric": "cosine"}),
        (ROWS[:60] * 1e-30, {"family": "hadamard"}),
        (scipy.sparse.csr_array(np.maximum(ROWS[:60], 0)), {"metric": "cosine"}),
    ],
)
def test_unusual_rows_get_a_spec_within_the_reserved_memory(rows, options):
    assert calibrated(rows, recall=0.5, **options).spec
    tracemalloc.start()
    calibrated(rows, recall=0.5, **options)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < calibrate_cost(rows, CalibrateOptions(recall=0.5, output_type="auto", **options)).nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "recall or eps, or max_bytes"),
        ({"max_bytes": 0}, "max_bytes"),
        ({"max_bytes": 6, "output_type": "trellis"}, "smallest sketch takes 7"),
        ({"recall": 0.5, "bits_per_dim": 5}, "0.5, 1, 2, 3 or 4"),
        ({"recall": 0.5, "bits_per_dim": 2, "output_type": "int8"}, "needs output_type trellis"),
        ({"recall": 0.5, "compare": "pca"}, "compare"),
        ({"recall": 0.5, "family": "cauchy", "metric": "cosine"}, "is for metric l1"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(InvalidInput, match=message):
        calibrated(**options)


def test_rows_that_are_all_equal_are_refused():
    with pytest.raises(InvalidBatch, match="too few rows that differ"):
        calibrated(np.ones((40, 32)), recall=0.5)
