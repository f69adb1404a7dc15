import { projectionId } from "./canonical.js";
import { TrellisEncoder } from "./encoder.js";
import { transformFor } from "./families.js";
import { writeSketch } from "./output.js";
import { normalise, readRow } from "./rows.js";
import { canonicalSpec } from "./spec.js";

/** A projection in sketch format 1. Keep it and reuse it: it holds on to its matrix. */
export class Projection {
  #transform;
  #encoder;

  /**
   * @param {import("./spec.js").Spec} spec
   * @param {import("./spec.js").Parts} [parts] needed by the matrix and chain families
   * @throws {import("./errors.js").RefusedError} if the format refuses the spec or a part
   */
  constructor(spec, parts = {}) {
    /**
     * The canonical spec, with the seed that was drawn if none was given. `JSON.stringify` of it is the
     * canonical form.
     * @readonly
     */
    this.spec = canonicalSpec(spec, parts);
    /** @readonly */
    this.id = projectionId(this.spec);
    this.#transform = transformFor(this.spec, parts);
    if (this.spec.output_type === "trellis") this.#encoder = new TrellisEncoder(this.spec, this.#transform);
    Object.freeze(this);
  }

  /**
   * @param {import("./rows.js").Row} row
   * @returns {Uint8Array} the sketch's bytes, over a buffer of their own
   * @throws {import("./errors.js").RefusedError} if the format refuses the row
   * @throws {RangeError} if an orthogonal matrix is too large to build
   */
  project(row) {
    const cosine = this.spec.metric === "cosine";
    const vector = readRow(row, this.spec.input_dim);
    if (cosine) normalise(vector.values, "the row");
    if (this.#encoder) return this.#encoder.encode(vector);
    const outputs = this.#transform(vector);
    if (cosine) normalise(outputs, "the projected row");
    return writeSketch(outputs, this.spec);
  }
}
