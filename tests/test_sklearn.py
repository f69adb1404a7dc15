import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

from isosketch import Client, Projector, sample
from isosketch.errors import InvalidSpec, NoReduction
from tests.support import needs

needs.module("sklearn")

from sklearn.base import clone  # noqa: E402
from sklearn.exceptions import DataDimensionalityWarning, NotFittedError  # noqa: E402
from sklearn.model_selection import GridSearchCV  # noqa: E402
from sklearn.neighbors import KNeighborsClassifier  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils import estimator_checks  # noqa: E402

from isosketch.sklearn import SketchTransformer  # noqa: E402

ROWS = sample.load()[:200]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("family", [None, "gaussian", "sparse"])
def test_it_passes_scikit_learns_own_checks(family):
    transformer = SketchTransformer(n_components=2, family=family)
    results = estimator_checks.check_estimator(transformer)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_it_passes_the_checks_that_scikit_learn_keeps_for_its_own_transformers(check):
    needs.module("pandas")
    assert getattr(estimator_checks, check)("SketchTransformer", SketchTransformer(n_components=2)) is None


def test_an_integer_random_state_is_the_seed_and_gives_the_services_bytes(service):
    transformer = SketchTransformer(np.int64(32), random_state=np.int64(7)).fit(ROWS)
    with Client(service.url) as client:
        projection = client.create(input_dim=384, output_dim=32, seed=7)
        served = client.project(projection, ROWS)
    assert transformer.projector_.id == projection.id
    for form in ROWS, ROWS.astype(np.float64), np.asfortranarray(ROWS), scipy.sparse.csc_matrix(ROWS):
        assert transformer.transform(form).tobytes() == served.tobytes()
    assert np.allclose(ROWS @ transformer.components_.T, served, atol=1e-6)


def test_other_random_states_draw_a_seed_as_scikit_learn_does():
    def id_from(state):
        return SketchTransformer(8, random_state=state).fit(ROWS).projector_.id

    shared = np.random.RandomState(0)
    assert id_from(shared) == id_from(np.random.RandomState(0)) != id_from(shared)
    assert id_from(None) != id_from(None)


def test_auto_takes_a_proved_dimension_and_never_clamps():
    transformer = SketchTransformer(eps=0.4, random_state=0).fit(ROWS)
    ratios = pdist(transformer.transform(ROWS), "sqeuclidean") / pdist(ROWS, "sqeuclidean")
    assert 100 < transformer.n_components_ < 250
    assert np.abs(ratios - 1).max() <= 0.4
    assert len(transformer.get_feature_names_out()) == transformer.n_components_
    with pytest.raises(NoReduction, match="needs output_dim"):
        SketchTransformer(eps=0.1, family="gaussian").fit(ROWS)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"n_components": 0}, "n_components"),
        ({"n_components": 2.5}, "n_components"),
        ({"n_components": "all"}, "n_components"),
        ({"eps": 1.5}, "eps"),
        ({"n_components": 2, "family": "normal"}, "family"),
        ({"n_components": 2, "random_state": -1}, "seed"),
    ],
)
def test_a_bad_argument_is_a_value_error_that_names_it(arguments, named):
    with pytest.raises(ValueError, match=named):
        SketchTransformer(**arguments).fit(ROWS)


def test_more_components_than_features_warns():
    with pytest.warns(DataDimensionalityWarning):
        assert SketchTransformer(400).fit_transform(ROWS).shape == (200, 400)


def test_a_pickle_holds_no_matrix():
    transformer = SketchTransformer(256).fit(ROWS)
    sketches = transformer.transform(ROWS)
    transformer.inverse_transform(sketches)
    pickled = pickle.dumps(transformer)
    assert len(pickled) < 1000
    assert pickle.loads(pickled).transform(ROWS).tobytes() == sketches.tobytes()


def test_a_pipeline_gives_data_frames_and_can_be_searched():
    frame = needs.module("pandas").DataFrame(ROWS, index=range(1000, 1200)).add_prefix("x")
    pipeline = make_pipeline(StandardScaler(), SketchTransformer(3, random_state=0))
    sketches = pipeline.set_output(transform="pandas").fit_transform(frame)
    assert list(sketches.columns) == ["sketchtransformer0", "sketchtransformer1", "sketchtransformer2"]
    assert sketches.index.equals(frame.index)

    classifier = make_pipeline(SketchTransformer(random_state=0), KNeighborsClassifier(3))
    search = GridSearchCV(classifier, {"sketchtransformer__n_components": [2, 128]}, cv=2)
    assert search.fit(ROWS, np.arange(200) // 20).best_params_ == {"sketchtransformer__n_components": 128}


def test_a_services_projection_needs_no_fit_and_survives_cloning(service):
    with Client(service.url) as client:
        chain = client.create(
            stages=[client.fit("pca", ROWS, output_dim=40), client.create(input_dim=40, output_dim=9)]
        )
        transformer = SketchTransformer.from_projection(client.local(chain))
        served = client.project(chain, ROWS).tobytes()
    assert transformer.transform(ROWS).tobytes() == served
    assert pickle.loads(pickle.dumps(clone(transformer))).fit_transform(ROWS).tobytes() == served
    with pytest.raises(ValueError, match="takes 384"):
        clone(transformer).fit(ROWS[:, :10])
    with pytest.raises(ValueError, match="n_components is 5"):
        clone(transformer).set_params(n_components=5).fit(ROWS)


def test_a_projection_without_a_seed_is_refused():
    with pytest.raises(InvalidSpec, match="seed"):
        SketchTransformer.from_projection({"input_dim": 384, "output_dim": 8})


def test_packed_bits_have_one_name_for_each_byte():
    bits = Projector({"input_dim": 384, "output_dim": 20, "seed": 1, "output_type": "bits"})
    transformer = SketchTransformer.from_projection(bits)
    assert transformer.transform(ROWS).shape[1] == len(transformer.get_feature_names_out()) == 3


def test_trellis_codes_survive_a_pickle_and_invert_to_nearly_the_vectors():
    rows = ROWS + 5
    spec = {"input_dim": 384, "seed": 1, "output_type": "trellis", "center": rows.mean(axis=0)}
    transformer = pickle.loads(pickle.dumps(clone(SketchTransformer.from_projection(spec)).fit(rows)))
    codes = transformer.transform(rows)
    assert codes.tobytes() == Projector(spec).project(rows).tobytes()
    assert codes.shape[1] == len(transformer.get_feature_names_out()) == 198
    assert np.linalg.norm(transformer.inverse_transform(codes) - rows, axis=1).mean() < 0.07


def test_inverse_transform_is_the_least_norm_solution():
    transformer = SketchTransformer(50, family="gaussian", random_state=1)
    with pytest.raises(NotFittedError):
        transformer.inverse_transform(ROWS[:, :50])
    sketches = transformer.fit_transform(ROWS)
    expected = sketches @ np.linalg.pinv(transformer.components_).T
    assert np.allclose(transformer.inverse_transform(sketches), expected, atol=1e-6)


def test_a_billion_sparse_features_need_no_matrix():
    rows = scipy.sparse.csr_array(([3.0, 4.0], [5, 999_999_999], [0, 1, 2]), shape=(2, 10**9))
    sketches = SketchTransformer(64, family="sparse", random_state=0).fit_transform(rows)
    assert np.linalg.norm(sketches, axis=1) == pytest.approx([3, 4], rel=1e-6)
