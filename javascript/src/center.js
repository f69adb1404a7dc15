// Reads a trellis spec's center, and writes its canonical form.

import { RefusedError, show } from "./errors.js";
import { isList } from "./rows.js";

const MOST_VALUES = 8192;

/**
 * @param {unknown} center a list of numbers, or their float32 bytes in base64
 * @param {number} width the spec's `input_dim`
 * @returns {Float32Array}
 */
export function readCenter(center, width) {
  if (width > MOST_VALUES) throw new RefusedError(`center needs an input_dim of at most ${MOST_VALUES}, not ${width}`);
  const list = typeof center === "string" ? decodeBase64(center) : center;
  if (!isList(list)) throw new RefusedError(`center must be a list of numbers or a base64 string, not ${show(center)}`);
  if (list.length !== width) throw new RefusedError(`center has ${list.length} values, but input_dim is ${width}`);
  return Float32Array.from(list, (value, i) => {
    if (typeof value !== "number" || !Number.isFinite(Math.fround(value))) {
      throw new RefusedError(`value ${i} of center must be a number that is finite as float32, not ${show(value)}`);
    }
    return value;
  });
}

/**
 * @param {Float32Array} values
 * @returns {string} base64
 */
export function writeCenter(values) {
  const bytes = Buffer.alloc(4 * values.length);
  // Adding 0 turns −0 into +0.
  values.forEach((value, i) => bytes.writeFloatLE(value + 0, 4 * i));
  return bytes.toString("base64");
}

function decodeBase64(text) {
  // Buffer skips characters that are not base64, so the text is checked here.
  const bytes = Buffer.from(text, "base64");
  if (text.length % 4 !== 0 || !/^[A-Za-z0-9+/]*={0,2}$/.test(text) || bytes.length % 4 !== 0) {
    throw new RefusedError(`center must be padded base64 of float32 values, not ${show(text)}`);
  }
  return Float32Array.from({ length: bytes.length / 4 }, (_, i) => bytes.readFloatLE(4 * i));
}
