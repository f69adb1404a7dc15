// What the vectors leave out: the JavaScript surface, large inputs and damaged stored matrices.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { matrixAddress } from "../src/canonical.js";
import * as surface from "../src/index.js";
import { columnSums, storeDigits } from "../src/multiply.js";
import { float16Bits, powerOfTwo } from "../src/rounding.js";
import { toHex } from "./cases.js";

const { Projection } = surface;
const SMALL = { family: "rademacher", input_dim: 3, output_dim: 2, seed: "7" };
const refused = (action, message) => assert.throws(action, { name: "RefusedError", message });

test("the public surface is two classes", () => {
  assert.deepEqual(Object.keys(surface), ["Projection", "RefusedError"]);
});

test("a spec without a seed draws one, which its canonical spec keeps", () => {
  const [first, second] = [0, 1].map(() => new Projection({ ...SMALL, seed: null }));
  assert.notEqual(first.id, second.id);
  assert.equal(new Projection(first.spec).id, first.id);
  assert.throws(() => (first.spec.seed = "1"), TypeError);
});

test("a large seed is a string or a bigint, never a number that may have been rounded", () => {
  assert.equal(new Projection({ ...SMALL, seed: 2n ** 53n + 1n }).spec.seed, "9007199254740993");
  refused(() => new Projection({ ...SMALL, seed: 2 ** 53 }), /string or a bigint/);
});

test("errors name what is wrong", () => {
  refused(() => new Projection(null), /must be an object/);
  refused(() => new Projection({ output_dim: 2 }), /input_dim is required/);
  refused(() => new Projection({ ...SMALL, input_dim: "3" }), /input_dim must be an integer .* not "3"/);
  refused(() => new Projection({ ...SMALL, seed: "7\n" }), /seed must be/);
  refused(() => new Projection({ family: "chain", stages: Array(2).fill(new Projection(SMALL).id) }), /parts has no/);
  const projection = new Projection(SMALL);
  refused(() => projection.project("123"), /a row must be/);
  for (const value of ["2", null, true, 2n]) refused(() => projection.project([1, value, 3]), /value 1 of the row/);
  refused(() => projection.project({ indices: [0.5], values: [1] }), /an index must be/);
});

test("an orthogonal matrix too large to build has an id, but does not project", () => {
  const projection = new Projection({ family: "orthogonal", input_dim: 2 ** 20, output_dim: 2 ** 20, seed: 1 });
  assert.throws(() => projection.project({ indices: [], values: [] }), RangeError);
});

for (const family of ["gaussian", "rademacher", "achlioptas", "sphere", "sparse", "orthogonal", "hadamard", "cauchy"]) {
  test(`${family}: every form of a row gives one sketch, and the row is left alone`, () => {
    const metric = family === "cauchy" ? "l1" : "cosine";
    const projection = new Projection({ family, input_dim: 70, output_dim: 9, seed: 3, metric });
    const dense = Float32Array.from({ length: 70 }, (_, i) => (i % 3 ? Math.sin(i) : 0));
    const before = dense.slice();
    const indices = [...dense.keys()].filter((i) => dense[i] !== 0).reverse();
    const sketch = projection.project(dense);
    assert.deepEqual(dense, before);
    assert.equal(sketch.buffer.byteLength, 36);
    assert.deepEqual(projection.project([...dense]), sketch);
    assert.deepEqual(projection.project({ indices, values: indices.map((i) => dense[i]) }), sketch);
  });
}

const TRELLIS = { ...SMALL, output_dim: 16, output_type: "trellis" };

test("every form of a center gives one id, and a value that rounds to −0 counts as 0", () => {
  const centers = [[1, 0, 0], [1, -0, -1e-60], Float32Array.of(1, 0, 0), "AACAPwAAAIAAAAAA"];
  for (const center of centers) assert.equal(new Projection({ ...TRELLIS, center }).spec.center, "AACAPwAAAAAAAAAA");
});

test("errors name what is wrong with a trellis spec", () => {
  const withCenter = (center, input_dim = 3) => () => new Projection({ ...TRELLIS, input_dim, center });
  refused(withCenter([1, 2]), /center has 2 values, but input_dim is 3/);
  refused(withCenter([1, "2", 3]), /value 1 of center/);
  refused(withCenter({}), /a list of numbers or a base64 string/);
  refused(withCenter(Array(8193).fill(0), 8193), /at most 8192/);
  for (const text of ["AACAPw", "AACAPw==\n", "AAC_Pw==", "AACAPwA="]) refused(withCenter(text, 1), /padded base64/);
  refused(() => new Projection({ ...TRELLIS, output_dim: null }), /at least 16, not 3/);
  refused(() => new Projection({ ...SMALL, bits_per_dim: 2 }), /bits_per_dim needs output_type trellis/);
});

test("a center is also taken from the values that a sparse row leaves out, and the row is left alone", () => {
  const projection = new Projection({ ...TRELLIS, center: [1, 2, 3] });
  const dense = Float32Array.of(0, 5, 0);
  assert.deepEqual(projection.project({ indices: [1], values: [5] }), projection.project(dense));
  assert.deepEqual(projection.project(dense), new Projection(TRELLIS).project([-1, 3, -3]));
  assert.deepEqual([...dense], [0, 5, 0]);
});

test("sums stay exact over many columns of the largest entries", () => {
  const count = 40001;
  const integers = new Int32Array(count).fill(2 ** 24 - 1);
  for (const [digitCount, entry] of [[1, 32767], [2, 2 ** 24 - 1], [3, 2 ** 46], [3, 2 ** 46 - 32769]]) {
    const column = new Int16Array(2 * digitCount);
    storeDigits(column, 0, 2, entry);
    storeDigits(column, 1, 2, -entry);
    const sum = BigInt(count) * BigInt(entry) * BigInt(integers[0]);
    assert.deepEqual(columnSums(() => column, 2, digitCount)(null, integers), [sum, -sum]);
  }
});

test("every binary16 value, and every tie between two, rounds as IEEE 754 says", () => {
  const valueOf = (bits) => (bits < 1024 ? bits : 1024 + (bits & 1023)) * powerOfTwo(Math.max(bits >> 10, 1) - 25);
  for (let bits = 0; bits < 0x7bff; bits++) {
    assert.equal(float16Bits(valueOf(bits + 1)), bits + 1);
    assert.equal(float16Bits(-valueOf(bits + 1)), 0x8000 + bits + 1);
    assert.equal(float16Bits((valueOf(bits) + valueOf(bits + 1)) / 2), bits + (bits & 1));
  }
});

test("a damaged stored matrix is refused, even under its own address", () => {
  const good = Buffer.alloc(36);
  good.write("ISOSKMAT");
  for (const at of [8, 12, 16]) good.writeUInt32LE(1, at);
  good.writeDoubleLE(0.5, 24);
  good.writeFloatLE(2, 32);
  const load = (bytes) => {
    const matrix = matrixAddress(bytes);
    const spec = { family: "matrix", input_dim: 1, output_dim: 1, matrix, method: "import" };
    return new Projection(spec, { [matrix]: bytes });
  };
  const damaged = (change) => {
    const bytes = Buffer.from(good);
    change(bytes);
    return () => load(bytes);
  };
  assert.equal(new Float32Array(load(good).project([3]).buffer)[0], 6.5);
  refused(damaged((bytes) => bytes.write("X")), /header/);
  refused(damaged((bytes) => bytes.writeUInt32LE(2, 8)), /version 2/);
  refused(damaged((bytes) => bytes.writeDoubleLE(NaN, 24)), /finite/);
  refused(damaged((bytes) => bytes.writeFloatLE(Infinity, 32)), /finite/);
  refused(() => load(good.subarray(0, 35)), /35 bytes, not 36/);
  refused(() => load(good.subarray(0, 10)), /header/);
});

test("sketch-cases.js prints sketches and refusals", () => {
  const script = fileURLToPath(new URL("sketch-cases.js", import.meta.url));
  const input = JSON.stringify([{ spec: SMALL, rows: [[1, 2, 3], [1]] }, { spec: {}, rows: [] }]);
  const env = { ...process.env, NODE_TEST_CONTEXT: "" };
  const [projected, refusal] = JSON.parse(execFileSync(process.execPath, [script], { input, env }));
  const projection = new Projection(SMALL);
  assert.equal(projected.id, projection.id);
  assert.equal(projected.sketches[0], toHex(projection.project([1, 2, 3])));
  assert.match(projected.sketches[1].refused, /input_dim is 3/);
  assert.match(refusal.refused, /input_dim is required/);
});
