// Everything in docs/format-vectors.json.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { sha256 } from "../src/canonical.js";
import { cauchyValue } from "../src/drawn.js";
import { TrellisEncoder } from "../src/encoder.js";
import { SEEDED, transformFor } from "../src/families.js";
import { Hadamard } from "../src/hadamard.js";
import { Projection, RefusedError } from "../src/index.js";
import { normalThresholds, normalValues } from "../src/normal.js";
import { unroundedRows } from "../src/orthogonal.js";
import { powerOfTwo, roundToIntegers } from "../src/rounding.js";
import { normalise, readRow } from "../src/rows.js";
import { canonicalSpec } from "../src/spec.js";
import { storedMatrix } from "../src/stored.js";
import { Stream, highHalf, lowHalf, streamKey } from "../src/stream.js";
import { POINTS_FILE } from "../src/trellis.js";
import { decodeParts, decodeRow, toHex } from "./cases.js";

const vectors = JSON.parse(readFileSync(new URL("../../docs/format-vectors.json", import.meta.url), "utf8"));

function wordView(decimal) {
  const view = new DataView(new ArrayBuffer(8));
  view.setBigUint64(0, BigInt(decimal), true);
  return view;
}

test("no section of the vectors goes untested", () => {
  const tested = ["cauchy", "normal", "projections", "refused_rows", "refused_specs", "specs", "streams"];
  assert.deepEqual(Object.keys(vectors).sort(), tested);
});

test("normal values", () => {
  const table = normalThresholds();
  assert.equal(toHex(sha256(table)), vectors.normal.table_sha256);
  for (const [m, threshold] of Object.entries(vectors.normal.thresholds)) {
    assert.equal(table.getBigUint64(8 * (m - 1), true), BigInt(threshold));
  }
  for (const { word, value } of vectors.normal.words) assert.equal(normalValues(wordView(word), 1)[0], value, word);
});

test("the trellis points are a copy of the published file", () => {
  const published = readFileSync(new URL("../../service/isosketch/sketch/trellis_points.json", import.meta.url));
  const page = readFileSync(new URL("../../docs/format.md", import.meta.url), "utf8");
  assert.deepEqual(readFileSync(POINTS_FILE), published);
  assert.ok(page.includes(toHex(sha256(published))));
});

test("cauchy values", () => {
  for (const { word, value } of vectors.cauchy) {
    const view = wordView(word);
    assert.equal(BigInt(cauchyValue(highHalf(view, 0), lowHalf(view, 0))), BigInt(value), word);
  }
});

for (const { given, canonical, id, parts } of vectors.specs) {
  test(`spec: ${JSON.stringify(given)}`, () => {
    const projection = new Projection(given, decodeParts(parts));
    assert.equal(JSON.stringify(projection.spec), canonical);
    assert.equal(projection.id, id);
  });
}

for (const { spec, key, column, lane, bytes } of vectors.streams) {
  test(`stream: ${spec.family}, column ${column}, lane ${lane}`, () => {
    const canonical = canonicalSpec(spec);
    assert.equal(toHex(streamKey(canonical)), key);
    assert.equal(toHex(new Stream(canonical).column(column, 32, lane)), bytes);
  });
}

for (const { name, spec, id, parts, rows, sketches, steps, trellis } of vectors.projections) {
  test(`projection: ${name}`, () => {
    const projection = new Projection(spec, decodeParts(parts));
    assert.equal(projection.id, id);
    assert.deepEqual(rows.map((row) => toHex(projection.project(decodeRow(row)))), sketches);
  });
  if (steps) test(`steps: ${name}`, () => checkSteps(canonicalSpec(spec), decodeParts(parts), rows[0], steps));
  if (trellis) test(`trellis steps: ${name}`, () => checkTrellis(canonicalSpec(spec), rows[0], trellis));
}

function checkTrellis(spec, row, expected) {
  const vector = readRow(decodeRow(row), spec.input_dim);
  if (spec.metric === "cosine") normalise(vector.values, "the row");
  let found;
  new TrellisEncoder(spec, transformFor(spec, {})).encode(vector, ({ sketch, targets, closing, symbols, decoded }) => {
    found = { sketch: toHex(sketch), targets: [...targets], closing, symbols: [...symbols], decoded: [...decoded] };
  });
  assert.deepEqual(found, expected);
}

function checkSteps(spec, parts, row, steps) {
  const vector = readRow(decodeRow(row), spec.input_dim);
  const { integers, unit } = roundToIntegers(vector.values);
  assert.equal(unit, powerOfTwo(steps.exponent - 24));
  assert.deepEqual([...integers], steps.integers);

  if (steps.rounds) {
    const rounds = [];
    new Hadamard(spec).apply(vector, (values) => rounds.push(toHex(values)));
    assert.deepEqual(rounds, steps.rounds);
    return;
  }
  if (steps.unrounded) assert.deepEqual(Array.from(unroundedRows(spec), ([, row]) => [...row]), steps.unrounded);
  const { sums, scales } = spec.family === "matrix" ? storedMatrix(spec, parts) : SEEDED[spec.family](spec);
  const exact = (values) => Array.from(values, (value) => BigInt(value));
  for (let i = 0; i < spec.input_dim; i++) {
    // The sums of a single 1 are a column of the matrix.
    assert.deepEqual(exact(sums([i], Int32Array.of(1))), exact(steps.weights.map((weights) => weights[i])));
  }
  assert.deepEqual([...scales], steps.scales);
  assert.deepEqual(exact(sums(vector.indices, integers)), exact(steps.sums));
}

for (const { why, spec, parts } of vectors.refused_specs) {
  test(`refused spec: ${why}`, () => assert.throws(() => new Projection(spec, decodeParts(parts)), RefusedError));
}

for (const { why, spec, row } of vectors.refused_rows) {
  test(`refused row: ${why}`, () => {
    const projection = new Projection(spec);
    assert.throws(() => projection.project(decodeRow(row)), RefusedError);
  });
}
