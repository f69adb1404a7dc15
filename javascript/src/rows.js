// Reads a caller's row, and normalises: steps 1, 2 and 5.

import { RefusedError, show } from "./errors.js";

/**
 * An array or typed array of `input_dim` numbers, or some of them with their indices.
 * @typedef {ArrayLike<number> | {indices: ArrayLike<number>, values: ArrayLike<number>}} Row
 */

/**
 * A checked row. Its indices rise, or are null if it is dense.
 * @typedef {{indices: Uint32Array | null, values: Float32Array}} Vector
 */

const MOST_NONZEROS = 1 << 24;

export const isList = (value) => Array.isArray(value) || (ArrayBuffer.isView(value) && "length" in value);

/**
 * @param {Row} row
 * @param {number} width
 * @returns {Vector} a copy, free to be changed
 */
export function readRow(row, width) {
  if (isList(row)) {
    if (row.length !== width) throw new RefusedError(`the row has ${row.length} values, but input_dim is ${width}`);
    return { indices: null, values: readValues(row) };
  }
  if (isList(row?.indices) && isList(row.values)) return readSparse(row, width);
  throw new RefusedError(`a row must be a list of numbers or {indices, values}, not ${show(row)}`);
}

/** @param {Float32Array | Int32Array} values summed in their order */
export function sumOfSquares(values) {
  let squares = 0;
  for (let i = 0; i < values.length; i++) squares += values[i] * values[i];
  return squares;
}

/**
 * Scales to length 1, in place.
 * @param {Float32Array} values in rising order of index, which the rounding of the sum depends on
 * @param {string} name what to call the values in an error
 */
export function normalise(values, name) {
  const squares = sumOfSquares(values);
  if (squares === 0) throw new RefusedError(`${name} is zero, so it has no direction for metric cosine`);
  const length = Math.sqrt(squares);
  for (let i = 0; i < values.length; i++) values[i] /= length;
}

/**
 * @param {Vector} vector
 * @param {number} width
 * @returns {Float32Array}
 */
export function toDense({ indices, values }, width) {
  if (indices === null) return values;
  const dense = new Float32Array(width);
  for (let n = 0; n < indices.length; n++) dense[indices[n]] = values[n];
  return dense;
}

function readValues(list) {
  const values = new Float32Array(list.length);
  let nonzeros = 0;
  for (let n = 0; n < list.length; n++) {
    const value = list[n];
    if (typeof value !== "number" || !Number.isFinite(Math.fround(value))) {
      throw new RefusedError(`value ${n} of the row must be a number that is finite as float32, not ${show(value)}`);
    }
    values[n] = value;
    if (values[n] !== 0) nonzeros++;
  }
  if (nonzeros > MOST_NONZEROS) throw new RefusedError(`the row has ${nonzeros} non-zero values; the most is 2^24`);
  return values;
}

function readSparse({ indices, values }, width) {
  if (indices.length !== values.length) {
    throw new RefusedError(`the row has ${indices.length} indices but ${values.length} values`);
  }
  for (const index of indices) {
    if (!Number.isInteger(index) || index < 0 || index >= width) {
      throw new RefusedError(`an index must be an integer from 0 to ${width - 1}, not ${show(index)}`);
    }
  }
  const unsorted = readValues(values);
  const order = new Uint32Array(indices.length).map((_, n) => n).sort((a, b) => indices[a] - indices[b]);
  const rising = order.map((n) => indices[n]);
  for (let n = 1; n < rising.length; n++) {
    if (rising[n] === rising[n - 1]) throw new RefusedError(`index ${rising[n]} is repeated`);
  }
  return { indices: rising, values: unsorted.map((_, n) => unsorted[order[n]]) };
}
