// Step 6: writes the projected values as the spec's output type. `trellis` has its own steps, in encoder.js.

import { RefusedError } from "./errors.js";
import { float16Bits, roundToEven } from "./rounding.js";

const WRITERS = { float32: writeFloat32, float16: writeFloat16, int8: writeInt8, bits: writeBits };

/**
 * @param {Float32Array} values
 * @param {import("./spec.js").CanonicalSpec} spec
 * @returns {Uint8Array} over a buffer of its own
 */
export function writeSketch(values, spec) {
  return new Uint8Array(WRITERS[spec.output_type ?? "float32"](values, spec).buffer);
}

function writeFloat32(values) {
  const view = new DataView(new ArrayBuffer(4 * values.length));
  // Adding 0 turns −0 into +0.
  values.forEach((value, j) => view.setFloat32(4 * j, value + 0, true));
  return view;
}

function writeFloat16(values) {
  const view = new DataView(new ArrayBuffer(2 * values.length));
  values.forEach((value, j) => {
    if (Math.abs(value) >= 65520) throw new RefusedError(`output ${j} is ${value}, too large for float16`);
    view.setUint16(2 * j, float16Bits(value), true);
  });
  return view;
}

function writeInt8(values, { int8_range: range, metric }) {
  const scale = 127 / range;
  const levels = new Int8Array(values.length);
  values.forEach((value, j) => {
    const scaled = value * scale;
    if (Math.abs(scaled) > 254 && metric !== "cosine") {
      throw new RefusedError(`output ${j} is ${value}, more than twice the int8_range of ${range}`);
    }
    levels[j] = Math.max(-127, Math.min(127, roundToEven(scaled)));
  });
  return levels;
}

function writeBits(values) {
  const bytes = new Uint8Array(Math.ceil(values.length / 8));
  values.forEach((value, j) => {
    if (value > 0) bytes[j >> 3] |= 0x80 >> (j & 7);
  });
  return bytes;
}
