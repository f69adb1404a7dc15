"""A scikit-learn transformer with the service's bytes."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import DataDimensionalityWarning
    from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "isosketch.sklearn needs scikit-learn 1.6 or later: install the sklearn extra"
    ) from error

from isosketch.analysis.reconstruction import least_norm
from isosketch.analysis.theory.targets import spec_for_target
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.sketch.projector import Projector, as_projector
from isosketch.sketch.spec import Spec

__all__ = ["SketchTransformer"]


class SketchTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Random projection, in the place of ``GaussianRandomProjection``.

    A row's sketch is float32, and the same to the byte in any batch, on any machine and from the service.
    A pickle holds the spec, not the matrix.

    Parameters
    ----------
    n_components : int or "auto"
        The ``output_dim``. "auto" is the smallest that is proved to keep the squared distances between all
        rows given to ``fit`` within 1 ± ``eps``, but for a chance of ``delta``.
    eps, delta : float
        Used only with "auto".
    family : str, optional
        By default "orthogonal" up to 4,096 features, else "gaussian".
    metric : "euclidean", "cosine" or "l1", optional
    random_state : int, RandomState or None
        An integer is the spec's ``seed`` itself. Otherwise 128 bits are drawn at each ``fit``.
    projection : Projector or spec, optional
        An existing projection, in place of all the above. See :meth:`from_projection`.

    Attributes
    ----------
    projector_ : Projector
        Its ``spec`` and ``id`` name the projection, to the service too.
    n_components_ : int
    components_ : ndarray of shape (n_components_, n_features_in_)
        Made each time it is read.
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        eps: float = 0.1,
        delta: float = 0.01,
        family: str | None = None,
        metric: str | None = None,
        random_state: int | np.random.RandomState | None = None,
        projection: Projector | Spec | Mapping[str, Any] | None = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.delta = delta
        self.family = family
        self.metric = metric
        self.random_state = random_state
        self.projection = projection

    @classmethod
    def from_projection(cls, projection: Projector | Spec | Mapping[str, Any]) -> Self:
        """A fitted transformer of an existing projection: ``from_projection(client.local("search"))``.

        Cloning it, or fitting it again, keeps the projection.
        """
        projector = as_projector(projection)
        transformer = cls(projection=projector)._adopt(projector)
        transformer.n_features_in_ = projector.spec.input_dim
        return transformer

    def fit(self, X: Any, y: object = None) -> Self:
        """Fix the spec. Only the shape of ``X`` is used."""
        n_samples, n_features = self._validated(X, reset=True).shape
        if self.projection is not None:
            return self._adopt(self._matching(as_projector(self.projection), n_features))
        fields = {"input_dim": n_features, "family": self.family, "metric": self.metric, "seed": self._seed()}
        if isinstance(self.n_components, int | np.integer) and self.n_components >= 1:
            spec = Spec.parse(fields | {"output_dim": self.n_components})
        elif self.n_components != "auto":
            raise InvalidOption(f'n_components is {self.n_components!r}; expected 1 or more, or "auto"')
        elif n_samples < 2:
            raise InvalidBatch('n_components="auto" keeps the distances between rows; found 1 sample')
        else:
            spec = spec_for_target(fields, {"n_points": n_samples, "eps": self.eps, "delta": self.delta})
        for warning in spec.warnings:
            warnings.warn(warning, DataDimensionalityWarning, stacklevel=2)
        return self._adopt(Projector(spec))

    def transform(self, X: Any) -> NDArray[Any]:
        """The dense sketches of dense or sparse rows."""
        check_is_fitted(self)
        return self.projector_.project(self._validated(X, reset=False))

    def inverse_transform(self, X: Any) -> NDArray[np.float32]:
        """For each sketch, the shortest vector that has it."""
        check_is_fitted(self)
        return least_norm(self.projector_, check_array(X, dtype=[np.float32, np.float64]))

    @property
    def components_(self) -> NDArray[np.float64]:
        return self.projector_.matrix()

    def _validated(self, X: Any, reset: bool) -> Any:
        return validate_data(self, X, reset=reset, accept_sparse="csr", dtype=[np.float64, np.float32])

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int.from_bytes(check_random_state(self.random_state).bytes(16))

    def _matching(self, projector: Projector, n_features: int) -> Projector:
        spec = projector.spec
        if n_features != spec.input_dim:
            raise InvalidBatch(f"X has {n_features} features, but the projection takes {spec.input_dim}")
        # Otherwise a grid search over these would compare one projection with itself.
        fixed = {"n_components": spec.output_dim, "family": spec.family, "metric": spec.metric}
        for name, value in fixed.items():
            if getattr(self, name) not in (None, "auto", value):
                raise InvalidOption(f"{name} is {getattr(self, name)!r}, but the projection has {value!r}")
        return projector

    def _adopt(self, projector: Projector) -> Self:
        spec = projector.spec
        self.projector_, self.n_components_ = projector, spec.output_dim
        self._n_features_out = spec.codec.width
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
