"""Real embeddings to try things on: 1,000 model-written sentences, embedded with all-MiniLM-L6-v2.

There are fifty topics of twenty consecutive rows. ``scripts/make_sample.py`` makes the file.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

__all__ = ["PATH", "load"]

PATH = Path(__file__).with_name("embeddings.npy")
"""The sample as a float16 ``.npy`` file, which the service and the command take as it is."""


def load() -> NDArray[np.float32]:
    """Read the sample.

    Returns:
        A new array of shape (1000, 384). The rows are distinct, and have unit length up to float16 rounding.

    Example:
        >>> load().shape
        (1000, 384)
    """
    return np.asarray(np.load(PATH), dtype=np.float32)
