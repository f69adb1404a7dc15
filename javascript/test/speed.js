// Prints the CPU times that README.md quotes: node test/speed.js

import { Projection } from "../src/index.js";
import { normalThresholds } from "../src/normal.js";

const FAMILIES = ["orthogonal", "gaussian", "rademacher", "achlioptas", "sphere", "sparse", "hadamard", "cauchy"];

function milliseconds(action, repeats = 1) {
  const start = process.cpuUsage();
  for (let n = 0; n < repeats; n++) action();
  const { user, system } = process.cpuUsage(start);
  return ((user + system) / 1000 / repeats).toFixed(2);
}

// `node --test` runs every file in this directory, and this one checks nothing.
if (!process.env.NODE_TEST_CONTEXT) {
  console.log(`normal table: ${milliseconds(normalThresholds)} ms`);
  const row = Float32Array.from({ length: 1536 }, (_, i) => Math.sin(i + 1));
  for (const family of FAMILIES) {
    const projection = new Projection({ family, input_dim: 1536, output_dim: 256, seed: 1 });
    const project = () => projection.project(row);
    console.log(`${family}: first row ${milliseconds(project)} ms, later rows ${milliseconds(project, 500)} ms`);
  }
  for (const rate of [0.5, 1, 2, 3, 4]) {
    const spec = { family: "hadamard", input_dim: 1536, output_type: "trellis", bits_per_dim: rate, seed: 1 };
    const projection = new Projection(spec);
    projection.project(row);
    console.log(`trellis, ${rate} bits: later rows ${milliseconds(() => projection.project(row), 30)} ms`);
  }
}
