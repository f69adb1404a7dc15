"""Distances from float queries to stored sketches, their intervals, and search."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from isosketch import Projector, sample
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.sketch.projector import search_in_chunks
from tests.sketch.specs import stored_matrix

VECTORS = sample.load()
QUERIES, CORPUS = VECTORS[::20], np.delete(VECTORS, np.s_[::20], axis=0)
TYPES = ["float32", "float16", "int8", "bits", "trellis"]
each_type = pytest.mark.parametrize("output_type", TYPES)
each_metric = pytest.mark.parametrize("metric", ["euclidean", "cosine"])


def projector(output_type="trellis", metric="cosine", input_dim=384, **fields):
    dims = {"input_dim": input_dim, "output_dim": input_dim if output_type == "trellis" else input_dim // 2}
    return Projector(dims | {"seed": 1, "metric": metric, "output_type": output_type} | fields)


def true_distances(made, queries, rows):
    name = {"euclidean": "sqeuclidean", "cosine": "cosine", "l1": "cityblock"}[made.spec.codec.metric]
    return cdist(np.float64(queries), np.float64(rows), name)


def coverage(found, truth):
    return np.mean((found.low <= truth) & (truth <= found.high))


def recall(found, truth):
    nearest = np.argsort(truth, axis=1)[:, : found.shape[1]]
    return np.mean([len(set(one) & set(other)) for one, other in zip(found, nearest, strict=True)]) / 10


def test_trellis_codes_keep_more_neighbours_than_signs_of_the_same_size():
    def kept(made):
        found = made.search(QUERIES, made.project(CORPUS))
        return recall(found.indices, true_distances(made, QUERIES, CORPUS))

    coded = [kept(projector(bits_per_dim=bits)) for bits in (0.5, 1, 2, 3, 4)]
    assert coded == sorted(coded)
    for bits, found in zip((0.5, 1, 2, 3, 4), coded, strict=True):
        family = "orthogonal" if bits <= 1 else "gaussian"
        assert found > kept(projector("bits", family=family, output_dim=int(384 * bits)))


def test_a_centre_helps_data_that_lies_off_centre():
    queries, corpus = QUERIES + 0.2, CORPUS + 0.2
    recalls = []
    for center in (None, corpus[::15].mean(axis=0)):
        made = projector(metric="euclidean", bits_per_dim=1, center=center)
        found = made.search(queries, made.project(corpus))
        recalls.append(recall(found.indices, true_distances(made, queries, corpus)))
    assert recalls[0] < 0.4 < 0.75 < recalls[1]


@pytest.mark.parametrize(
    "fields",
    [
        {"bits_per_dim": 0.5},
        {"bits_per_dim": 4, "family": "hadamard"},
        {"bits_per_dim": 3, "output_dim": 101},
        {"bits_per_dim": 2, "family": "gaussian", "output_dim": 500},
        {"bits_per_dim": 1, "center": VECTORS[::16].mean(axis=0)},
    ],
    ids=lambda fields: "-".join(fields),
)
@each_metric
def test_trellis_intervals_miss_as_often_as_they_say(fields, metric):
    made = projector(metric=metric, **fields)
    corpus = CORPUS * np.linspace(0.5, 2, len(CORPUS), dtype=np.float32)[:, None]
    codes, truth = made.project(corpus), true_distances(made, QUERIES, corpus)
    found = made.distances(QUERIES, codes)
    assert 0.987 < coverage(found, truth) < 0.995
    assert coverage(made.distances(QUERIES, codes, confidence=0.5), truth) == pytest.approx(0.5, abs=0.03)
    narrower = found._replace(low=0.8 * found.low + 0.2 * found.estimate)
    assert coverage(narrower, truth) < 0.987


def pairs_at_all_angles(width):
    """One query, and rows from equal to it to opposite."""
    query, other = np.linalg.qr(np.random.default_rng(0).standard_normal((width, 2)))[0].T
    angles = np.array([0, 1e-3, 0.3, 1, np.pi / 2, 2.5, np.pi])[:, None]
    return np.float32(query), np.float32(np.cos(angles) * query + np.sin(angles) * other)


@each_type
@each_metric
@pytest.mark.parametrize("family", ["orthogonal", "gaussian"])
def test_over_seeds_estimates_are_unbiased_and_intervals_hold(output_type, metric, family):
    query, rows = pairs_at_all_angles(48)
    options = {"bits_per_dim": 1, "output_dim": 17} if output_type == "trellis" else {}
    made = [
        projector(output_type, metric, 48, family=family, seed=seed, **options) for seed in range(200, 450)
    ]
    estimate, low, high = np.array([one.distances(query, one.project(rows), 0.9) for one in made]).swapaxes(
        0, 1
    )
    truth = true_distances(made[0], [query], rows)
    assert (((low <= truth + 1e-9) & (truth - 1e-9 <= high)).mean(axis=0) > 0.84).all()
    allowed = 3.5 * estimate.std(axis=0) / np.sqrt(len(made)) + 2e-3
    assert (abs(estimate.mean(axis=0) - truth) < allowed).all()
    assert not (abs(1.2 * estimate.mean(axis=0) - truth) < allowed).all()


def test_intervals_allow_for_values_that_int8_clips():
    for metric, int8_range in (("cosine", 0.03), ("euclidean", 0.14)):
        made = projector("int8", metric, output_dim=384, int8_range=int8_range)
        sketches = made.project(CORPUS)
        assert (abs(sketches) == 127).any()
        assert coverage(made.distances(QUERIES, sketches), true_distances(made, QUERIES, CORPUS)) == 1


@each_type
@each_metric
def test_search_gives_the_least_estimates_in_any_chunks(output_type, metric):
    made = projector(output_type, metric)
    sketches = made.project(np.concatenate([CORPUS, CORPUS[:200]]))
    estimate, found = made.distances(QUERIES, sketches).estimate, made.search(QUERIES, sketches, k=7)
    assert found.reads == 0
    assert found.distances == pytest.approx(np.sort(estimate)[:, :7], abs=1e-12)
    assert found.distances == pytest.approx(np.take_along_axis(estimate, found.indices, 1), abs=1e-12)
    running = search_in_chunks(made, QUERIES, 7)
    for chunk in np.split(sketches, [0, 2, 5, 500]):
        running.add(chunk)
    assert running.result().distances == pytest.approx(found.distances, abs=1e-12)


def test_equal_codes_are_listed_in_row_order():
    made = projector()
    codes = made.project(CORPUS[[5, 0, 0, 9, 0, 0, 0]])
    assert made.search(CORPUS[0], codes, k=3).indices.tolist() == [[1, 2, 4]]


@each_type
@each_metric
def test_originals_give_the_true_top_k(output_type, metric):
    made = projector(output_type, metric)
    truth = true_distances(made, QUERIES, CORPUS)
    found = made.search(QUERIES, made.project(CORPUS), originals=CORPUS)
    assert np.array_equal(found.indices, np.argsort(truth, axis=1)[:, :10])
    assert found.distances == pytest.approx(np.sort(truth)[:, :10], abs=1e-6)
    assert found.reads < (15 * len(QUERIES) if output_type == "trellis" else truth.size)


def test_originals_may_be_a_function_a_memory_map_or_sparse(tmp_path):
    made, asked = projector(), []
    codes = made.project(CORPUS)
    np.save(tmp_path / "codes.npy", codes)
    np.save(tmp_path / "rows.npy", CORPUS.astype(np.float16))
    expected = made.search(QUERIES, codes, originals=lambda rows: asked.extend(rows) or CORPUS[rows])
    assert expected.reads == len(asked)
    mapped = [np.load(tmp_path / name, mmap_mode="r") for name in ("codes.npy", "rows.npy")]
    sparse = scipy.sparse.coo_array(CORPUS)
    for queries, stored, originals in [
        (QUERIES, *mapped),
        (QUERIES, [code.tobytes() for code in codes], CORPUS.tolist()),
        (QUERIES, codes.tolist(), sparse),
        (scipy.sparse.csr_array(QUERIES), np.asfortranarray(codes), sparse),
        (scipy.sparse.csr_array(QUERIES), codes, CORPUS),
    ]:
        assert np.array_equal(made.search(queries, stored, originals=originals).indices, expected.indices)


@pytest.mark.parametrize(
    "fields",
    [{"family": "sparse"}, {"output_type": "float32", "metric": "l1", "family": "cauchy"}],
    ids=["sparse", "cauchy"],
)
def test_a_family_with_no_law_gives_no_intervals_and_reads_every_row(fields):
    made = projector(**fields)
    sketches, truth = made.project(CORPUS[:200]), true_distances(made, QUERIES[:5], CORPUS[:200])
    found = made.distances(QUERIES[:5], sketches)
    assert (found.low, found.high) == (None, None)
    assert np.median(found.estimate / truth) == pytest.approx(1, abs=0.1)
    exact = made.search(QUERIES[:5], sketches, originals=CORPUS[:200])
    assert exact.reads == truth.size
    assert np.array_equal(exact.indices, np.argsort(truth, axis=1)[:, :10])


def test_a_stored_matrix_gives_the_distance_between_sketches():
    made = Projector(*stored_matrix([[1, 0, 0], [0, 2, 0]], [5, 5]))
    sketches = made.project([[1, 1, 1], [3, 0, 9]])
    assert made.distances([0, 0, 0], sketches).estimate.tolist() == [[5, 9]]
    with pytest.raises(InvalidOption, match="originals needs a family with a seed"):
        made.search([0, 0, 0], sketches, originals=np.zeros((2, 3)))


@pytest.mark.parametrize("scale", [1e-42, 1e-30, 1, 1e30, 1e37])
def test_huge_and_tiny_rows_get_right_distances(scale):
    made, rows = projector(metric="euclidean"), np.float32(np.float64(CORPUS[:100]) * scale)
    found, truth = made.distances(rows[:10], made.project(rows)), true_distances(made, rows[:10], rows)
    assert abs(found.estimate - truth).max() < 0.05 * scale**2
    assert coverage(found, truth) > 0.97


def test_a_row_or_query_at_the_centre_gets_its_exact_distance():
    made, rows = projector(metric="euclidean", center=CORPUS[0]), CORPUS[:3]
    found, truth = made.distances(rows, made.project(rows)), true_distances(made, rows, rows)
    for values in found:
        assert values[0] == pytest.approx(truth[0], rel=1e-5)
        assert values[:, 0] == pytest.approx(truth[:, 0], rel=1e-5)


@each_type
@pytest.mark.parametrize("exact", [False, True])
def test_few_rows_or_queries_give_short_results(output_type, exact):
    made = projector(output_type)
    for n_queries, n_rows in ((2, 0), (0, 3), (2, 3)):
        queries, rows = QUERIES[:n_queries], CORPUS[:n_rows]
        found = made.search(queries, made.project(rows), k=10**12, originals=rows if exact else None)
        assert found.indices.shape == found.distances.shape == (n_queries, n_rows)
        assert np.sort(found.indices).tolist() == [list(range(n_rows))] * n_queries
        assert made.distances(queries, made.project(rows)).low.shape == (n_queries, n_rows)
    assert made.search(QUERIES, []).indices.shape == (len(QUERIES), 0)


CODES = np.zeros((3, 194), np.uint8)
DAMAGED = np.concatenate([CODES, np.full((1, 194), 255, np.uint8)])


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"sketches": CODES[:, 1:]}, InvalidBatch, r"194 uint8 values; found uint8 .* \(3, 193\)"),
        ({"sketches": CODES.astype(np.int8)}, InvalidBatch, "found int8"),
        ({"sketches": CORPUS}, InvalidBatch, "found float32"),
        ({"sketches": [[256] * 194]}, InvalidBatch, "found int64"),
        ({"sketches": [bytes(194), bytes(5)]}, InvalidBatch, "rows of other lengths"),
        ({"sketches": None}, InvalidBatch, "expected trellis sketches"),
        ({"sketches": DAMAGED}, InvalidBatch, "row 3: these bytes are not a trellis code"),
        ({"queries": CODES}, InvalidBatch, "queries: .*194 values; expected input_dim 384"),
        ({"queries": [[1] * 384, [np.nan] * 384]}, InvalidBatch, "queries: row 1, column 0"),
        ({"queries": [0] * 384}, InvalidBatch, "queries: row 0: .*all zeros"),
        ({"k": 0}, InvalidOption, "k must be"),
        ({"k": 2.5}, InvalidOption, "k must be"),
        ({"confidence": 1}, InvalidOption, "confidence must be"),
        ({"confidence": float("nan")}, InvalidOption, "confidence must be"),
        ({"originals": CORPUS}, InvalidBatch, r"expected \(3, 384\)"),
        ({"originals": lambda rows: CORPUS[:1]}, InvalidBatch, "gave 1 rows for 3"),
        ({"originals": CORPUS[:3] + np.array([[0], [0], [np.inf]])}, InvalidBatch, "originals: row 2"),
    ],
)
def test_bad_arguments_are_named(arguments, kind, message):
    with pytest.raises(kind, match=message):
        projector().search(**{"queries": QUERIES, "sketches": CODES} | arguments)


def test_a_float_sketch_with_a_nan_is_refused():
    with pytest.raises(InvalidBatch, match="row 1: found NaN"):
        projector("float32").distances(QUERIES, np.float32([[0] * 192, [np.nan] * 192]))


def test_intervals_allow_for_the_rounding_of_wide_rows():
    rows = np.zeros((2, 2**18), np.float32)
    rows[1], rows[:, 0] = 2.0**-25, 1
    made = projector("float32", "euclidean", 2**18, output_dim=8)
    sketches = made.project(rows)
    assert np.array_equal(*sketches)
    assert coverage(made.distances(rows[:1], sketches), true_distances(made, rows[:1], rows)) == 1
