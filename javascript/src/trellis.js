// A trellis code: its points, its decoding, and the search for the nearest ring of symbols.

import { readFileSync } from "node:fs";

const WINDOW_BITS = 12;
/** A ring of at most this many steps is tried with every closing state. */
const LONGEST_SHORT_RING = 8;
/** A longer ring takes its closing state from a free path through this many steps on each side of its start. */
const OVERLAP = 16;

/** The format's s, V and F for each `bits_per_dim`. */
const RATES = {
  0.5: { symbolBits: 4, pointSize: 8, fineness: 1 },
  1: { symbolBits: 4, pointSize: 4, fineness: 2 },
  2: { symbolBits: 4, pointSize: 2, fineness: 2 },
  3: { symbolBits: 3, pointSize: 1, fineness: 4 },
  4: { symbolBits: 4, pointSize: 1, fineness: 4 },
};

/** The masks of the hash, by the bits of a symbol. */
const MASKS = {
  3: [127, 24, 112, 8, 71, 35, 26, 84, 39, 72, 34, 20],
  4: [49, 50, 6, 24, 43, 44, 74, 65, 88, 114, 112, 99],
};

export const POINTS_FILE = new URL("trellis_points.json", import.meta.url);

const modulo = (n, divisor) => ((n % divisor) + divisor) % divisor;

function hashOf(window, masks) {
  return masks.reduce((hash, mask, bit) => ((window >> bit) & 1 ? hash ^ mask : hash), 0);
}

/** The position of the first least value. */
function indexOfLeast(values) {
  return values.reduce((least, value, n) => (value < values[least] ? n : least), 0);
}

export class Trellis {
  #outputDim;
  #stepCount;
  #stateCount;
  #hashes;
  #points;

  /** @param {import("./spec.js").CanonicalSpec} spec */
  constructor({ bits_per_dim: rate, output_dim: k }) {
    const { symbolBits, pointSize, fineness } = RATES[rate];
    /** @readonly */
    this.symbolBits = symbolBits;
    /** @readonly */
    this.fineness = fineness;
    this.#outputDim = k;
    this.#stepCount = Math.ceil(k / pointSize);
    this.#stateCount = 1 << (WINDOW_BITS - symbolBits);
    this.#hashes = new Uint8Array(1 << WINDOW_BITS).map((_, window) => hashOf(window, MASKS[symbolBits]));
    const listed = JSON.parse(readFileSync(POINTS_FILE, "utf8"))[rate];
    this.#points = [...listed, ...listed.map((point) => point.map((value) => -value))].map((p) => Int32Array.from(p));
  }

  /**
   * @param {Uint8Array} symbols
   * @returns {Int32Array} one integer for each output
   */
  decode(symbols) {
    const decoded = new Int32Array(this.#outputDim);
    for (let step = 0; step < this.#stepCount; step++) {
      let window = 0;
      for (let age = 0; age < WINDOW_BITS / this.symbolBits; age++) {
        window |= symbols[modulo(step - age, this.#stepCount)] << (this.symbolBits * age);
      }
      const point = this.#points[this.#hashes[window]];
      for (let v = 0, j = step; j < this.#outputDim; v++, j += this.#stepCount) decoded[j] = point[v];
    }
    return decoded;
  }

  /**
   * Steps 5 and 6 of the encoding.
   * @param {Int32Array} targets
   * @returns {{closing: number, symbols: Uint8Array}}
   */
  search(targets) {
    const ring = new Int32Array(this.#stepCount).map((_, step) => step);
    let closing;
    if (this.#stepCount > LONGEST_SHORT_RING) {
      const seam = new Int32Array(2 * OVERLAP).map((_, n) => modulo(n - OVERLAP, this.#stepCount));
      closing = this.#bestPath(targets, seam, null).windows[OVERLAP - 1] % this.#stateCount;
    } else {
      const closedTotal = (_, state) => this.#bestPath(targets, ring, state).total;
      closing = indexOfLeast(new Float64Array(this.#stateCount).map(closedTotal));
    }
    const { windows } = this.#bestPath(targets, ring, closing);
    return { closing, symbols: Uint8Array.from(windows, (window) => window % (1 << this.symbolBits)) };
  }

  /** The symbols of a sketch whose values are all 0. */
  zeroSymbols() {
    return new Uint8Array(this.#stepCount);
  }

  /**
   * The Viterbi algorithm. Totals are binary64, because those of the longest rings pass 2³².
   * @param {Int32Array} targets
   * @param {Int32Array} steps
   * @param {?number} closing the state that the path starts and ends in, or null for a free path
   * @returns {{total: number, windows: Uint16Array}}
   */
  #bestPath(targets, steps, closing) {
    const [stateCount, symbolBits, hashes] = [this.#stateCount, this.symbolBits, this.#hashes];
    let totals = new Float64Array(stateCount).fill(closing === null ? 0 : Infinity);
    if (closing !== null) totals[closing] = 0;
    let next = new Float64Array(stateCount);
    const costs = new Int32Array(this.#points.length);
    // A kept window's low bits are its state, so only its oldest symbol is stored.
    const oldestSymbols = new Uint8Array(steps.length * stateCount);

    for (let n = 0; n < steps.length; n++) {
      this.#fillCosts(costs, targets, steps[n]);
      for (let state = 0; state < stateCount; state++) {
        let least = Infinity;
        let kept = state;
        for (let window = state; window < hashes.length; window += stateCount) {
          const total = totals[window >> symbolBits] + costs[hashes[window]];
          if (total < least) {
            least = total;
            kept = window;
          }
        }
        next[state] = least;
        oldestSymbols[n * stateCount + state] = kept >> (WINDOW_BITS - symbolBits);
      }
      [totals, next] = [next, totals];
    }

    const end = closing ?? indexOfLeast(totals);
    const windows = new Uint16Array(steps.length);
    for (let n = steps.length - 1, state = end; n >= 0; n--) {
      windows[n] = oldestSymbols[n * stateCount + state] * stateCount + state;
      state = windows[n] >> symbolBits;
    }
    return { total: totals[end], windows };
  }

  /** Writes the cost of each point at one step. */
  #fillCosts(costs, targets, step) {
    for (let hash = 0; hash < costs.length; hash++) {
      const point = this.#points[hash];
      let cost = 0;
      for (let v = 0, j = step; j < this.#outputDim; v++, j += this.#stepCount) {
        const gap = Math.min(Math.abs(targets[j] - this.fineness * point[v]), 255);
        cost += (gap * gap) >> 3;
      }
      costs[hash] = Math.min(cost, 8191);
    }
  }
}
