// More calls that must compile with no cast. Each @ts-expect-error shows that a type is not `any`.

import createClient from "openapi-fetch";
import type { paths } from "./isosketch.js";

const client = createClient<paths>();
const params = { path: { ref: "search" } };
const body = [[1, 2, 3, 4]];

// A field that has a default can be left out.
await client.POST("/v1/projections", { body: { input_dim: 1536, target: { n_points: 1000, eps: 0.3 } } });
await client.POST("/v1/plan", { body: { n_points: 1000, eps: 0.3 } });
await client.PUT("/v1/names/{name}", { params: { path: { name: "search" } }, body: { projection_id: "" } });

// A spec that the service returns can be posted.
const stored = await client.GET("/v1/projections/{ref}", { params });
if (stored.data) await client.POST("/v1/projections", { body: stored.data.spec });
const calibration = await client.POST("/v1/calibrate", { params: { query: { recall: 0.9 } }, body });
if (calibration.data?.spec) await client.POST("/v1/projections", { body: calibration.data.spec });

const restored = await client.POST("/v1/projections/{ref}/reconstruct", { params, body });
restored.data?.residuals[0].toFixed();
const query = { privacy_epsilon: 1, privacy_delta: 1e-6, clip_norm: 1 };
const noisy = await client.POST("/v1/projections/{ref}/private", { params: { ...params, query }, body });
noisy.data?.privacy.noise_scale.toFixed();

const embedded = await client.POST("/v1/projections/{ref}/embeddings", { params, body: { model: "m", input: "a" } });
embedded.data?.data[0].index.toFixed();
embedded.error?.error.message.trim();

const projected = await client.POST("/v1/projections/{ref}/project", { params, body });
projected.data?.certificate?.id.trim();
// @ts-expect-error
projected.data?.vector;
// @ts-expect-error
await client.POST("/v1/projections", { body: { input_dim: 4, metric: "cosin" } });
