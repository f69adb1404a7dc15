"""A scikit-learn transformer that gives the same bytes as the service."""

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
    raise ImportError("isosketch.sklearn needs scikit-learn 1.6+. Install the sklearn extra") from error

from isosketch.analysis.reconstruction import least_norm
from isosketch.analysis.theory.targets import spec_for_target
from isosketch.errors import InvalidBatch, InvalidOption
from isosketch.sketch.projector import Projector, as_projector
from isosketch.sketch.spec import Spec

__all__ = ["SketchTransformer"]


class SketchTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Random projection, as a replacement for ``GaussianRandomProjection``.

    A row's sketch is float32. It has the same bytes in any batch, on any machine and from the service.
    A pickle holds the spec, not the matrix.

    Args:
        n_components: The ``output_dim``. "auto" picks the smallest that is proved to keep all squared
            distances between the rows given to ``fit`` within a factor of 1 ± ``eps``.
        eps: For "auto", the allowed distortion.
        delta: For "auto", the allowed failure probability.
        family: The kind of matrix. The default is "orthogonal" up to 4,096 features, else "gaussian".
        metric: "euclidean" (the default), "cosine" or "l1".
        random_state: An integer is used as the spec's ``seed``. Otherwise each ``fit`` draws 128 bits.
        projection: An existing projection, in place of the other arguments. See ``from_projection``.

    Attributes:
        projector_: The ``Projector``. Its ``spec`` and ``id`` also name the projection in a service.
        n_components_: The ``output_dim``.
        components_: The matrix, of shape (n_components_, n_features_in_). It is made each time it is read.

    Example:
        >>> transformer = SketchTransformer(n_components=2, random_state=1)
        >>> transformer.fit_transform([[1, 2, 3, 4], [5, 6, 7, 8], [0, 0, 0, 1]]).shape
        (3, 2)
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
        """Make a transformer that is already fitted. It keeps its projection when it is cloned or refitted.

        Args:
            projection: A spec that includes its seed, or a ``Projector`` such as ``client.local("search")``.

        Raises:
            InvalidSpec: The spec is not valid or has no seed.
        """
        projector = as_projector(projection)
        transformer = cls(projection=projector)._set_projector(projector)
        transformer.n_features_in_ = projector.spec.input_dim
        return transformer

    def fit(self, X: Any, y: object = None) -> Self:
        """Choose the spec, and return this transformer.

        Args:
            X: Rows of shape (n_samples, n_features), dense or sparse. Only the shape is used.
            y: Ignored.

        Raises:
            InvalidInput: An argument is not valid, or does not agree with ``projection``.
            NoReduction: "auto" needs at least as many components as there are features.
        """
        n_samples, n_features = self._validated(X, reset=True).shape
        if self.projection is not None:
            return self._set_projector(self._matching(as_projector(self.projection), n_features))
        fields = {"input_dim": n_features, "family": self.family, "metric": self.metric, "seed": self._seed()}
        if isinstance(self.n_components, int | np.integer) and self.n_components >= 1:
            spec = Spec.parse(fields | {"output_dim": self.n_components})
        elif self.n_components != "auto":
            raise InvalidOption(f'n_components is {self.n_components!r}; expected 1 or more, or "auto"')
        elif n_samples < 2:
            raise InvalidBatch('n_components="auto" needs at least 2 rows; found 1 sample')
        else:
            spec = spec_for_target(fields, {"n_points": n_samples, "eps": self.eps, "delta": self.delta})
        for warning in spec.warnings:
            warnings.warn(warning, DataDimensionalityWarning, stacklevel=2)
        return self._set_projector(Projector(spec))

    def transform(self, X: Any) -> NDArray[Any]:
        """Sketch dense or sparse rows.

        Args:
            X: Rows of shape (n_samples, n_features_in_).

        Returns:
            A dense array of shape (n_samples, n_components_). A projection whose output type is "bits" or
            "trellis" gives rows of bytes instead.

        Raises:
            ValueError: A row has the wrong width, or holds a value that cannot be projected.
        """
        check_is_fitted(self)
        return self.projector_.project(self._validated(X, reset=False))

    def inverse_transform(self, X: Any) -> NDArray[np.float32]:
        """Find the shortest vector that has each sketch.

        Args:
            X: What ``transform`` returned.

        Returns:
            An array of shape (n_samples, n_features_in_).
        """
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
        # Without this check, a grid search over these would compare one projection with itself.
        fixed = {"n_components": spec.output_dim, "family": spec.family, "metric": spec.metric}
        for name, value in fixed.items():
            if getattr(self, name) not in (None, "auto", value):
                raise InvalidOption(f"{name} is {getattr(self, name)!r}, but the projection has {value!r}")
        return projector

    def _set_projector(self, projector: Projector) -> Self:
        self.projector_, self.n_components_ = projector, projector.spec.output_dim
        self._n_features_out = projector.spec.codec.width
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
