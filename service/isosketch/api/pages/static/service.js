// Sends requests with the tab's API key, and shows their progress and their errors.

/** The root of the service, which a proxy may have put under a path. */
export const ROOT = new URL("..", import.meta.url);

const KEY_ITEM = `isosketch key for ${ROOT.pathname}`;

export let key = "";
try {
  key = sessionStorage.getItem(KEY_ITEM) ?? "";
} catch {
  // Storage is turned off, so a key lasts until the page is left.
}

export function setKey(text) {
  key = text.trim();
  try {
    sessionStorage.setItem(KEY_ITEM, key);
  } catch {
    // As above.
  }
}

/** An error with the fields of the service's problem documents. */
export class Problem extends Error {
  constructor({ title, detail, status, request_id: requestId }) {
    super(detail);
    Object.assign(this, { title, status, requestId });
  }
}

export async function request(path, { headers = {}, ...init } = {}) {
  if (/[^ -~]/.test(key)) {
    setKey("");
    throw new Problem({ title: "Not a key", detail: "The text has characters that an API key cannot contain." });
  }
  const authorization = key ? { authorization: `Bearer ${key}` } : {};
  let response;
  try {
    response = await fetch(new URL(path, ROOT), { ...init, headers: { ...headers, ...authorization } });
  } catch {
    const file = init.body instanceof File ? " If it is, the file may have changed since you chose it." : "";
    throw new Problem({ title: "No response", detail: `The service could not be reached. Check that it is running.${file}` });
  }
  if (response.ok) return response;
  if (response.status === 401) setKey("");
  if (response.headers.get("content-type") === "application/problem+json") throw new Problem(await response.json());
  const detail = "A proxy between this page and the service refused the request.";
  throw new Problem({ title: response.statusText || "Refused", detail, status: response.status });
}

export function parse(html) {
  return new DOMParser().parseFromString(html, "text/html");
}

/** Make a link save the report as the service wrote it. */
export function offerReport(link, html) {
  const id = parse(html).querySelector("#findings").dataset.certificate;
  link.href = URL.createObjectURL(new Blob([html], { type: "text/html" }));
  link.download = `${id}.html`;
}

export function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

/** A part of the page that runs one job at a time. A newer job cancels the one before. */
export class Panel {
  #running = new AbortController();

  constructor(root) {
    this.root = root;
    this.form = root.querySelector("form");
    this.result = root.querySelector(".result") ?? document.createElement("div");
  }

  clear() {
    this.#begin("");
    this.result.replaceChildren();
  }

  /** Show the nodes that `job(signal)` gives, or its error. Resolves to whether they were shown. */
  async run(progress, job) {
    const { signal } = this.#begin(progress);
    try {
      const nodes = await job(signal);
      if (signal.aborted) return false;
      this.clear();
      this.result.append(...nodes);
      return true;
    } catch (error) {
      if (!signal.aborted) this.fail(error);
      return false;
    }
  }

  fail({ title = "Failed", message, status, requestId }) {
    this.clear();
    const origin = [status && `HTTP ${status}`, requestId && `request ${requestId}`].filter(Boolean).join(", ");
    this.root.querySelector(".problem").append(element("strong", title), element("p", message), element("small", origin));
    if (status === 401) this.root.dispatchEvent(new Event("unauthorized", { bubbles: true }));
  }

  onSubmit(action) {
    this.form.addEventListener("submit", (event) => {
      event.preventDefault();
      action();
    });
  }

  #begin(progress) {
    this.#running.abort();
    this.root.querySelector(".progress").textContent = progress;
    this.root.querySelector(".problem").replaceChildren();
    this.result.ariaBusy = String(Boolean(progress));
    return (this.#running = new AbortController());
  }
}
