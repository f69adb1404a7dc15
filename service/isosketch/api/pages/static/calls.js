// Writes curl and Python calls that repeat the playground's steps. They read the key from a variable.

import { ROOT } from "./service.js";
import { NPY } from "./sources.js";

const SERVICE = ROOT.href.replace(/\/$/, "");

const shell = (text) => (/^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
// A JSON string or number is also a Python one.
const python = JSON.stringify;

function projectUrl(id, source) {
  const query = String(new URLSearchParams(source.reading));
  return `${SERVICE}/v1/projections/${id}/project${query && `?${query}`}`;
}

export function curlCall({ id, spec, source, keyed }) {
  const command = (url, ...options) =>
    [`curl -sS --fail-with-body ${shell(url)}`, ...options].filter(Boolean).join(" \\\n  ");
  const key = keyed && '-H "Authorization: Bearer $ISOSKETCH_API_KEY"';
  return [
    source.sample && command(`${SERVICE}/playground/sample.npy`, "-o sample.npy"),
    command(`${SERVICE}/v1/projections`, key, `-d ${shell(JSON.stringify(spec))}`),
    command(
      projectUrl(id, source),
      key,
      `-H 'Content-Type: ${source.type}' --data-binary ${shell(`@./${source.name}`)}`,
      `-H 'Accept: ${NPY}' -o ${shell(`./${source.name.replace(/\.[^.]*$/, "")}-sketches.npy`)}`,
    ),
  ]
    .filter(Boolean)
    .join("\n\n");
}

export function pythonCall({ spec, source, keyed }) {
  let [imports, vectors] = ["from isosketch import Client, sample", "sample.load()"];
  if (!source.sample && source.type === NPY) {
    [imports, vectors] = ["import numpy as np\nfrom isosketch import Client", `np.load(${python(source.name)})`];
  } else if (!source.sample) {
    const options = source.reading.length ? `, **${python(Object.fromEntries(source.reading))}` : "";
    [imports, vectors] = ["from isosketch import Client, read_vectors", `read_vectors(${python(source.name)}${options})`];
  }
  const fields = Object.entries(spec).map(([name, value]) => `${name}=${python(value)}`);
  return `${imports}

with Client(${python(SERVICE)}) as client:${keyed ? "  # reads ISOSKETCH_API_KEY" : ""}
    projection = client.create(${fields.join(", ")})
    sketches = client.project(projection, ${vectors})`;
}

/** Wire up the Copy button of a snippet. */
export function allowCopying(snippet) {
  const [code, status] = [snippet.querySelector("code"), snippet.querySelector("[role=status]")];
  snippet.querySelector("button").addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(code.textContent);
      status.textContent = "Copied";
    } catch {
      // There is no clipboard over plain HTTP, except on localhost.
      getSelection().selectAllChildren(code);
      status.textContent = "Selected: now copy it";
    }
  });
}
