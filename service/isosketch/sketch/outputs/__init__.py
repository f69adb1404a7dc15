"""The table of output types. Each is a codec, which turns vectors into stored rows and compares with them."""

from isosketch.sketch.outputs.bits import Bits
from isosketch.sketch.outputs.codec import Codec
from isosketch.sketch.outputs.numbers import Float16, Float32, Int8
from isosketch.sketch.outputs.trellis import Trellis

__all__ = ["CODECS", "Codec"]

CODECS: dict[str, type[Codec]] = {codec.name: codec for codec in (Float32, Float16, Int8, Bits, Trellis)}
