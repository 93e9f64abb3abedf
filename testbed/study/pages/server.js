// Requests to the study's server, across a network that may drop out at any moment.
import { setNotice, sleep, words } from "./cards.js";

const RETRY_MS = 1000;
// A dropped Wi-Fi link often gives no error, so a request is given up after this much silence.
const SILENCE_MS = 10000;
const UNSENT_KEY = `unsent:${location.pathname}`;

// A request that failed. `wording` names the message for the subject.
export class RequestError extends Error {
  constructor(wording, mayPass = false) {
    super(wording);
    this.wording = wording;
    this.mayPass = mayPass;
  }
}

async function errorOf(response) {
  if (response.status === 409) return new RequestError("elsewhere");
  if (response.status === 404) return new RequestError("unknown");
  if ((await response.text()) === "missing") return new RequestError("missing");
  return new RequestError("trouble", response.status >= 500);
}

async function readBody(response, onChunk) {
  const reader = response.body.getReader();
  const total = Number(response.headers.get("Content-Length"));
  const chunks = [];
  let bytes = 0;
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    chunks.push(part.value);
    bytes += part.value.length;
    onChunk(total ? bytes / total : 0);
  }
  return new Blob(chunks, { type: response.headers.get("Content-Type") });
}

// Makes one attempt, and gives the answer's JSON or else its Blob. Throws a RequestError.
export async function request(path, body, { silenceMs = SILENCE_MS, onProgress = () => {} } = {}) {
  const controller = new AbortController();
  const options = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
  let timer = setTimeout(() => controller.abort(), silenceMs);
  try {
    const response = await fetch(path, { ...options, signal: controller.signal });
    if (!response.ok) throw await errorOf(response);
    if (response.headers.get("Content-Type").startsWith("application/json")) return await response.json();
    return await readBody(response, (share) => {
      clearTimeout(timer);
      timer = setTimeout(() => controller.abort(), silenceMs);
      onProgress(share);
    });
  } catch (error) {
    throw error instanceof RequestError ? error : new RequestError("offline", true);
  } finally {
    clearTimeout(timer);
  }
}

// Repeats a request until the server has answered it. It must be one that does no harm twice.
export async function call(path, body, options) {
  try {
    for (;;) {
      try {
        return await request(path, body, options);
      } catch (error) {
        if (!error.mayPass) throw error;
        setNotice(words[error.wording]);
        await sleep(RETRY_MS);
      }
    }
  } finally {
    setNotice("");
  }
}

// A browser that blocks storage throws at any use of it. The subject is then asked again after a reload.
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

// As `call`, and if the page is reloaded first, `deliverUnsent` takes over.
export async function deliver(path, body) {
  withStorage((storage) => storage.setItem(UNSENT_KEY, JSON.stringify({ path, body })));
  try {
    await call(path, body);
  } finally {
    withStorage((storage) => storage.removeItem(UNSENT_KEY));
  }
}

export async function deliverUnsent() {
  const unsent = withStorage((storage) => JSON.parse(storage.getItem(UNSENT_KEY)));
  if (unsent) await deliver(unsent.path, unsent.body);
}
