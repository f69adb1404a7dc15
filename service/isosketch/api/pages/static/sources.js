// Where vectors come from: the sample or the user's file. A source is {name, type, body, reading, sample}.

import { Problem, request } from "./service.js";

export const NPY = "application/x-npy";

const TYPES = new Map([
  ["npy", NPY],
  ["csv", "text/csv"],
  ["txt", "text/csv"],
  ["tsv", "text/tab-separated-values"],
  ["json", "application/json"],
  ["jsonl", "application/x-ndjson"],
  ["ndjson", "application/x-ndjson"],
]);

const ADVICE = "`isosketch calibrate FILE` also reads Parquet, .npz, .fvecs and .gz files, of any size.";

let sampleBody;

export async function sampleSource(signal) {
  sampleBody ??= await (await request("playground/sample.npy", { signal })).blob();
  return { name: "sample.npy", type: NPY, body: sampleBody, reading: [], sample: true };
}

/** `reading` is a query such as `header=true`. It may start with `?`, as it does in error messages. */
export function fileSource(input, reading) {
  const [file] = input.files;
  if (!file) throw new Problem({ title: "No file", detail: "Choose a file, or drop one on this page." });
  const type = TYPES.get(file.name.split(".").pop().toLowerCase());
  if (!type) {
    const known = [...TYPES.keys()].map((ending) => `.${ending}`).join(", ");
    throw new Problem({ title: "Unsupported format", detail: `${file.name} does not end in one of ${known}. ${ADVICE}` });
  }
  // Check the size here. A browser would report a 413 during the upload as a lost connection.
  const limit = Number(input.dataset.maxBytes);
  if (file.size > limit) {
    const [size, most] = [file.size, limit].map((bytes) => bytes.toLocaleString("en"));
    const detail = `${file.name} has ${size} bytes, and the limit is ${most}. A few thousand rows are enough.`;
    throw new Problem({ title: "Limit exceeded", detail });
  }
  const options = [...new URLSearchParams(reading.trim().replace(/\s+\?/g, "&"))];
  return { name: file.name, type, body: file, reading: options, sample: false };
}

/** Post a source's bytes as they are. Options that are empty are left out. */
export function send(source, path, options, signal) {
  const query = new URLSearchParams([...Object.entries(options).filter(([, value]) => value), ...source.reading]);
  return request(`${path}?${query}`, {
    method: "POST",
    headers: { "content-type": source.type },
    body: source.body,
    signal,
  });
}

/** Put a file that is dropped anywhere on the page into `input`, as if it had been chosen there. */
export function acceptDrops(input) {
  const highlight = (on) => document.body.classList.toggle("dragging", on);
  document.addEventListener("dragover", (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    highlight(true);
  });
  document.addEventListener("dragleave", () => highlight(false));
  document.addEventListener("drop", (event) => {
    highlight(false);
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    const first = new DataTransfer();
    first.items.add(event.dataTransfer.files[0]);
    input.files = first.files;
    input.dispatchEvent(new Event("change", { bubbles: true }));
  });
}
