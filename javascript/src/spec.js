// Checks a spec and brings it to canonical form.

import { randomBytes } from "node:crypto";
import { projectionId } from "./canonical.js";
import { readCenter, writeCenter } from "./center.js";
import { RefusedError, show } from "./errors.js";

/**
 * A spec as docs/format.md defines it. A field that is null counts as left out.
 * @typedef {object} Spec
 * @property {?number} [format]
 * @property {?string} [family]
 * @property {?number} [input_dim]
 * @property {?number} [output_dim]
 * @property {?(string | number | bigint)} [seed] a string or a bigint from 2⁵³ up
 * @property {?(number | "auto")} [density]
 * @property {?number} [nonzeros]
 * @property {?string} [matrix]
 * @property {?("import" | "pca" | "whiten")} [method]
 * @property {?ReadonlyArray<string>} [stages]
 * @property {?("euclidean" | "cosine" | "l1")} [metric]
 * @property {?("float32" | "float16" | "int8" | "bits" | "trellis")} [output_type]
 * @property {?number} [int8_range]
 * @property {?(0.5 | 1 | 2 | 3 | 4)} [bits_per_dim]
 * @property {?(ArrayLike<number> | string)} [center] numbers, or their float32 bytes in base64
 */

/** @typedef {Readonly<Spec & {family: string, input_dim: number, output_dim: number}>} CanonicalSpec */

/**
 * What a spec refers to: each stage's spec by its id, and each stored matrix's bytes by its address.
 * @typedef {Record<string, Spec | Uint8Array>} Parts
 */

/** The output type that each option belongs to. */
const OPTIONS = { int8_range: "int8", bits_per_dim: "trellis", center: "trellis" };

const COMMON_FIELDS = ["format", "family", "input_dim", "output_dim", "metric", "output_type", ...Object.keys(OPTIONS)];

const FAMILIES = {
  gaussian: { fields: ["seed"], widest: 2 ** 32 },
  rademacher: { fields: ["seed"], widest: 2 ** 32 },
  achlioptas: { fields: ["seed", "density"], widest: 2 ** 32 },
  sphere: { fields: ["seed"], widest: 2 ** 24 },
  sparse: { fields: ["seed", "nonzeros"], widest: 2 ** 32 },
  orthogonal: { fields: ["seed"], widest: 2 ** 20, rotates: true },
  cauchy: { fields: ["seed"], widest: 2 ** 32 },
  hadamard: { fields: ["seed"], widest: 2 ** 20, rotates: true },
  matrix: { fields: ["matrix", "method"], widest: 2 ** 24 },
  chain: { fields: ["stages"], widest: 2 ** 32 },
};

const KNOWN_FIELDS = new Set([...COMMON_FIELDS, ...Object.values(FAMILIES).flatMap(({ fields }) => fields)]);

/**
 * @param {Spec} spec
 * @param {Parts} [parts]
 * @returns {CanonicalSpec} frozen, with its keys sorted
 */
export function canonicalSpec(spec, parts = {}) {
  const given = presentFields(spec);
  if (given.output_type === "trellis") given.output_dim ??= given.input_dim;
  oneOf("format", given.format ?? 1, [1]);
  const family = oneOf("family", given.family ?? defaultFamily(given), Object.keys(FAMILIES));
  const { fields, widest, rotates } = FAMILIES[family];
  for (const name of Object.keys(given)) {
    if (!COMMON_FIELDS.includes(name) && !fields.includes(name)) {
      throw new RefusedError(`${show(name)} is not a field of the ${family} family`);
    }
  }

  const canonical = { format: 1, family };
  if (family === "chain") {
    Object.assign(canonical, chainFields(given, parts));
  } else {
    canonical.input_dim = countUpTo("input_dim", given.input_dim, widest);
    canonical.output_dim = countUpTo("output_dim", given.output_dim, rotates ? canonical.input_dim : 2 ** 20);
  }
  const { input_dim: d, output_dim: k } = canonical;

  if (fields.includes("seed")) canonical.seed = decimalSeed(given.seed ?? randomSeed());
  if (family === "achlioptas") {
    const density = given.density === "auto" ? 1 / Math.sqrt(d) : (given.density ?? 1 / 3);
    canonical.density = numberWithin("density", density, 1 / 0x80000000, 1);
  }
  if (family === "sparse") canonical.nonzeros = countUpTo("nonzeros", given.nonzeros ?? Math.min(8, k), k);
  if (family === "matrix") {
    canonical.matrix = hashName("matrix", given.matrix, "mat_");
    canonical.method = oneOf("method", given.method, ["import", "pca", "whiten"]);
  }
  Object.assign(canonical, outputFields(given, family, d, k));

  return Object.freeze(Object.fromEntries(Object.keys(canonical).sort().map((name) => [name, canonical[name]])));
}

/**
 * The canonical specs of a chain's stages, checked against their ids and each other.
 * @param {ReadonlyArray<string>} ids
 * @param {Parts} parts
 * @returns {CanonicalSpec[]}
 */
export function chainStages(ids, parts) {
  const stages = ids.map((id) => {
    if (parts?.[id] == null) throw new RefusedError(`parts has no spec for stage ${id}`);
    // Checked first, so that a chain which names itself cannot recurse.
    if (parts[id].family === "chain") throw new RefusedError(`stage ${id} is itself a chain`);
    const stage = canonicalSpec(parts[id]);
    if (projectionId(stage) !== id) throw new RefusedError(`the spec given for stage ${id} has another id`);
    if (stage.metric || stage.output_type) {
      throw new RefusedError(`stage ${id} must have metric euclidean and output_type float32`);
    }
    return stage;
  });
  for (let n = 1; n < stages.length; n++) {
    const [gives, takes] = [stages[n - 1].output_dim, stages[n].input_dim];
    if (gives !== takes) throw new RefusedError(`stage ${n - 1} gives ${gives} values, but stage ${n} takes ${takes}`);
  }
  return stages;
}

function presentFields(spec) {
  if (typeof spec !== "object" || spec === null || Array.isArray(spec)) {
    throw new RefusedError(`a spec must be an object, not ${show(spec)}`);
  }
  return Object.fromEntries(Object.entries(spec).filter(([name, value]) => value != null || !KNOWN_FIELDS.has(name)));
}

function defaultFamily({ metric, input_dim: d, output_dim: k, output_type: type }) {
  if (metric === "l1") return "cauchy";
  if (!Number.isInteger(d) || !Number.isInteger(k) || k > d) return "gaussian";
  if (d <= 4096) return "orthogonal";
  return type === "trellis" && d <= FAMILIES.hadamard.widest ? "hadamard" : "gaussian";
}

function chainFields(given, parts) {
  if (!Array.isArray(given.stages) || given.stages.length < 2 || given.stages.length > 8) {
    refuse("stages", given.stages, "a list of 2 to 8 projection ids");
  }
  const ids = Array.from(given.stages, (id) => hashName("a stage", id, "prj_"));
  const stages = chainStages(ids, parts);
  const ends = { input_dim: stages[0].input_dim, output_dim: stages.at(-1).output_dim };
  for (const [name, value] of Object.entries(ends)) oneOf(`this chain's ${name}`, given[name] ?? value, [value]);
  return { ...ends, stages: Object.freeze(ids) };
}

function outputFields(given, family, d, k) {
  const seeded = FAMILIES[family].fields.includes("seed");
  // The first choice in each list is the default.
  const metrics = family === "cauchy" ? ["l1"] : ["euclidean", "cosine"];
  const types = family === "cauchy" ? ["float32"] : ["float32", "float16", "int8", "bits"];
  if (seeded && family !== "cauchy") types.push("trellis");
  const metric = oneOf(`metric for ${family}`, given.metric ?? metrics[0], metrics);
  const type = oneOf(`output_type for ${family}`, given.output_type ?? types[0], types);
  for (const [name, owner] of Object.entries(OPTIONS)) {
    if (name in given && type !== owner) throw new RefusedError(`${name} needs output_type ${owner}`);
  }

  const fields = {};
  if (metric !== "euclidean") fields.metric = metric;
  if (type !== "float32") fields.output_type = type;
  if (type === "int8") {
    const usual = seeded ? Math.min(1, 4 / Math.sqrt(k)) : 1;
    fields.int8_range = numberWithin("int8_range", given.int8_range ?? usual, 1e-30, 1e30);
  }
  if (type === "trellis") {
    if (k < 16) refuse("output_dim for trellis", k, "at least 16");
    fields.bits_per_dim = oneOf("bits_per_dim", given.bits_per_dim ?? 4, [0.5, 1, 2, 3, 4]);
    if ("center" in given) fields.center = writeCenter(readCenter(given.center, d));
  }
  return fields;
}

function randomSeed() {
  return BigInt(`0x${randomBytes(16).toString("hex")}`);
}

function decimalSeed(seed) {
  if (Number.isInteger(seed) && seed > Number.MAX_SAFE_INTEGER) {
    // JSON.parse may already have rounded it, and a nearby seed is an unrelated projection.
    throw new RefusedError("a seed of 2^53 or more must be a string or a bigint, because a number loses its digits");
  }
  const isInteger =
    typeof seed === "bigint" || Number.isInteger(seed) || (typeof seed === "string" && /^[0-9]{1,78}$/.test(seed));
  if (!isInteger || BigInt(seed) < 0n || BigInt(seed) >= 1n << 256n) {
    refuse("seed", seed, "an integer from 0 to 2^256 - 1, as a number or 1 to 78 digits");
  }
  return BigInt(seed).toString();
}

function oneOf(name, value, choices) {
  if (!choices.includes(value)) refuse(name, value, (choices.length > 1 ? "one of " : "") + choices.join(", "));
  return value;
}

function countUpTo(name, value, most) {
  if (!Number.isInteger(value) || value < 1 || value > most) refuse(name, value, `an integer from 1 to ${most}`);
  return value;
}

function numberWithin(name, value, least, most) {
  const fits = typeof value === "number" && value >= least && value <= most;
  if (!fits) refuse(name, value, `a number from ${least} to ${most}`);
  return value;
}

function hashName(name, value, prefix) {
  const fits = typeof value === "string" && new RegExp(`^${prefix}[0-9a-f]{32}$`).test(value);
  if (!fits) refuse(name, value, `${prefix} and 32 lower-case hex digits`);
  return value;
}

function refuse(name, value, expected) {
  if (value === undefined) throw new RefusedError(`${name} is required: ${expected}`);
  throw new RefusedError(`${name} must be ${expected}, not ${show(value)}`);
}
