from isosketch import Spec


def codec(output_dim, output_type="float32"):
    """A codec with rows of this shape, for tests that write sketches without projecting anything."""
    return Spec.parse(
        {"input_dim": 512, "output_dim": output_dim, "seed": 1, "output_type": output_type}
    ).codec
