// Calls the service with types that are generated from its OpenAPI file. Run it with `npm ci && npm start`.

import createClient from "openapi-fetch";
import type { paths } from "./isosketch.js";

const key = process.env.ISOSKETCH_API_KEY;
const client = createClient<paths>({
  baseUrl: process.env.ISOSKETCH_URL ?? "http://127.0.0.1:8000",
  headers: key ? { authorization: `Bearer ${key}` } : {},
});

/** Return the data of a response, or throw its problem. */
function unwrap<T>({ data, error }: { data?: T; error?: { detail: string } }): T {
  if (data === undefined) throw new Error(error?.detail);
  return data;
}

const projection = unwrap(await client.POST("/v1/projections", { body: { input_dim: 4, output_dim: 2, seed: "42" } }));
const path = { ref: projection.id };
const body = { vectors: [[1, 2, 3, 4], [0, 1, 0, 1], [5, 0, 0, 2]] };

// A row is a string only with ?encoding=base64.
const { data, error } = await client.POST("/v1/projections/{ref}/project", { params: { path }, body });
if (error) throw new Error(error.detail);
const sketches: number[][] = data.vectors.filter((row) => typeof row !== "string");

// Binary rows are smaller and faster to read.
const bytes = unwrap(
  await client.POST("/v1/projections/{ref}/project", {
    params: { path },
    body,
    headers: { accept: "application/octet-stream" },
    parseAs: "arrayBuffer",
  }),
);

const certificate = unwrap(
  await client.POST("/v1/projections/{ref}/certify", { params: { path, query: { eps: 0.5 } }, body }),
);

const wrongWidth = await client.POST("/v1/projections/{ref}/project", { params: { path }, body: [[1, 2]] });

console.log(
  JSON.stringify({
    id: data.projection_id,
    sketches,
    binary: [...new Float32Array(bytes)],
    pairs: certificate.measured.pairs,
    problem: wrongWidth.error?.type,
  }),
);
