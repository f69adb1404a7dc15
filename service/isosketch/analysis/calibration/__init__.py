"""Find the smallest spec that meets a target on the user's own vectors, and check it on other rows."""

from isosketch.analysis.calibration.by_bytes import ByteSearch
from isosketch.analysis.calibration.by_dimension import DimensionSearch
from isosketch.batch import Batch, as_batch
from isosketch.models.calibration import CalibrateOptions, Calibration
from isosketch.sketch.norms import check_finite
from isosketch.sketch.outputs import CODECS
from isosketch.work import Cost


def calibrate(batch: Batch, options: CalibrateOptions) -> Calibration:
    """Choose a spec on a random half of a batch, and measure it on the other half.

    Args:
        batch: A sample of the user's vectors, dense or sparse, of shape (n, input_dim).
        options: The target, and the spec fields to keep fixed.

    Returns:
        The chosen spec and its figures. If no spec meets the target, ``spec`` is None.

    Raises:
        InvalidBatch: There are too few distinct rows, or a row cannot be projected.
        InvalidOption: ``family`` or ``compare`` names something that cannot be calibrated.
        InvalidSpec: The spec fields do not go together.

    Example:
        >>> from isosketch import sample
        >>> result = calibrate(sample.load()[:200], CalibrateOptions(recall=0.9, output_type="auto", seed=1))
        >>> result.spec["output_type"], result.row_bytes < 4 * 384 / 10
        ('trellis', True)
    """
    batch = as_batch(batch)
    check_finite(batch)
    return _search(batch, options).run()


def calibrate_cost(batch: Batch, options: CalibrateOptions) -> Cost:
    """The cost of :func:`calibrate`, including its projections."""
    return _search(batch, options).cost()


def _search(batch: Batch, options: CalibrateOptions) -> ByteSearch | DimensionSearch:
    codec = CODECS.get(options.output_type or "float32")
    # The dimension alone does not decide the size if the output type or its rate is also to be chosen.
    by_bytes = codec is None or "bits_per_dim" in codec.options or options.max_bytes is not None
    return (ByteSearch if by_bytes else DimensionSearch)(batch, options)
