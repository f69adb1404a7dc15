"""Compile the kernels ahead of their first use: ``python -m isosketch.api.warmup``."""

import numpy as np
from scipy.sparse import csr_array

from isosketch.analysis.measuring.winograd import inner_products
from isosketch.analysis.width import mean_width
from isosketch.batch import Batch, as_batch
from isosketch.certificates.issue import certify
from isosketch.formats import bodies
from isosketch.models.certificate import CertifyOptions
from isosketch.sketch import selftest
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec


def compile_kernels() -> None:
    """Check every known answer, and run the other kernels on a few rows."""
    selftest.check_known_answers()
    bodies.warm_up()
    dense = np.eye(3, 32, dtype=np.float32)
    batches: list[Batch] = [dense, as_batch(csr_array(dense))]
    for batch, output_type in zip(batches, ("float32", "float16"), strict=True):
        spec = Spec.parse(
            {"family": "rademacher", "input_dim": 32, "output_dim": 8, "output_type": output_type}
        )
        projector = Projector(spec)
        certify(projector, batch, projector.project(batch), CertifyOptions(neighbors=1))
    mean_width(dense)
    block = np.zeros((256, 256))
    inner_products(block, block)
    coded = Projector({"input_dim": 32, "output_type": "trellis"})
    codes = coded.project(dense)
    coded.search(dense, codes)
    coded.distances(dense, codes)
    coded.spec.codec.decode(codes)


if __name__ == "__main__":
    compile_kernels()
