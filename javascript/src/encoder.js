// The trellis output type: the steps around the search, from a row to its bytes.

import { readCenter } from "./center.js";
import { RefusedError } from "./errors.js";
import { float16Bits, roundToEven } from "./rounding.js";
import { sumOfSquares, toDense } from "./rows.js";
import { Trellis } from "./trellis.js";

export class TrellisEncoder {
  #trellis;
  #transform;
  #center;
  #keepsLength;

  /**
   * @param {import("./spec.js").CanonicalSpec} spec
   * @param {import("./families.js").Transform} transform
   */
  constructor(spec, transform) {
    this.#trellis = new Trellis(spec);
    this.#transform = transform;
    this.#center = spec.center ? readCenter(spec.center, spec.input_dim) : null;
    this.#keepsLength = spec.metric !== "cosine" || this.#center !== null;
  }

  /**
   * @param {import("./rows.js").Vector} vector after steps 1 and 2 of the projection; it may be changed
   * @param {(values: object) => void} [inspect] lets the tests compare the intermediate values with the vectors
   * @returns {Uint8Array} over a buffer of its own
   */
  encode(vector, inspect) {
    const trellis = this.#trellis;
    const centered = this.#center ? subtractCenter(vector, this.#center) : vector;
    const length = this.#keepsLength ? takeOutLength(centered.values) : null;
    const sketch = this.#transform(centered);
    const squares = sumOfSquares(sketch);
    if (squares === 0) return writeRow(trellis.zeroSymbols(), trellis.symbolBits, 0, length);

    const targets = scaleToTargets(sketch, squares, trellis.fineness);
    const { closing, symbols } = trellis.search(targets);
    const decoded = trellis.decode(symbols);
    inspect?.({ sketch, targets, closing, symbols, decoded });
    return writeRow(symbols, trellis.symbolBits, gainOf(decoded, sketch), length);
  }
}

function subtractCenter(vector, center) {
  const values = toDense(vector, center.length).map((value, i) => value - center[i]);
  if (!values.every(Number.isFinite)) throw new RefusedError("the row minus the center is too large for float32");
  return { indices: null, values };
}

/** Scales to length 1 in place, unless the values are all 0. Returns the length that they had. */
function takeOutLength(values) {
  const length = Math.sqrt(sumOfSquares(values));
  if (Math.fround(length) === Infinity) throw new RefusedError(`the row's length is ${length}, too large for float32`);
  if (length !== 0) for (let i = 0; i < values.length; i++) values[i] /= length;
  return length;
}

function scaleToTargets(sketch, squares, fineness) {
  const scale = 32 * fineness * Math.sqrt(sketch.length / squares);
  const most = 127 * fineness;
  return Int32Array.from(sketch, (value) => Math.max(-most, Math.min(most, roundToEven(value * scale))));
}

function gainOf(decoded, sketch) {
  let product = 0;
  for (let j = 0; j < sketch.length; j++) product += decoded[j] * sketch[j];
  const squares = sumOfSquares(decoded);
  return squares === 0 ? 0 : product / Math.sqrt(squares);
}

function writeRow(symbols, symbolBits, gain, length) {
  const symbolBytes = Math.ceil((symbols.length * symbolBits) / 8);
  const bytes = new Uint8Array(symbolBytes + (length === null ? 2 : 6));
  let at = 0;
  for (const symbol of symbols) {
    for (let bit = symbolBits - 1; bit >= 0; bit--, at++) {
      if ((symbol >> bit) & 1) bytes[at >> 3] |= 0x80 >> (at & 7);
    }
  }
  const view = new DataView(bytes.buffer);
  view.setUint16(symbolBytes, float16Bits(Math.fround(1 - gain)), true);
  if (length !== null) view.setFloat32(symbolBytes + 2, length, true);
  return bytes;
}
