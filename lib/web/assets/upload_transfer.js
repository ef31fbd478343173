// Sends one file over tus, and puts what stands in its way into words.
import { fingerprintOf, forget, recall, remember } from "./upload_memory.js";

const BASE = document.documentElement.dataset.base;
/** Large enough to be quick, small enough to be sent again without regret. */
const REQUEST_BYTES = 16 * 2 ** 20;
/** A file up to this size takes one request, not two. */
const SMALL_BYTES = 64 * 1024;
/** About five minutes without progress: enough for a server to restart. */
const RETRY_DELAYS_MS = [250, 1000, 2000, ...Array(100).fill(3000)];
const PASSING_STATUSES = [408, 429, 502, 503, 504];

/**
 * @typedef {import("./upload_memory.js").Place} Place
 * @typedef {import("./upload_memory.js").Unfinished} Unfinished
 * @typedef {Place & { file: File, sent: number, isRetrying?: boolean, unfinished?: Unfinished }} Transfer
 * @typedef {{ getMethod(): string, setHeader(name: string, value: string): void }} TusRequest
 * @typedef {{ getStatus(): number, getBody(): string, getHeader(name: string): string | null }} TusResponse
 * @typedef {{ url: string | null, start(): void, abort(): void }} TusUpload
 * @typedef {{ Upload: new (file: File, options: object) => TusUpload }} Tus
 */

/** Why an upload stopped. It is about this `file`, or about `all`, or may be `passing`. */
export class Refusal extends Error {
  /** @param {string} words @param {"file" | "all" | "passing" | "signed-out"} kind */
  constructor(words, kind) {
    super(words);
    this.kind = kind;
  }
}

const UNREACHABLE = new Refusal(
  "The server cannot be reached. Check the connection, then press Go on.",
  "passing",
);

/** @type {Promise<Tus> | undefined} */
let library;

function loadLibrary() {
  // A script element, because a browser never repeats a dynamic import that has failed.
  return library ??= new Promise((resolve, reject) => {
    const script = document.createElement("script");
    script.src = `${BASE}/assets/tus.js`;
    script.onload = () => resolve(Reflect.get(globalThis, "tus"));
    script.onerror = () => {
      library = undefined;
      reject(UNREACHABLE);
    };
    document.head.append(script);
  });
}

/** @param {TusResponse} response */
function refusalIn(response) {
  const status = response.getStatus();
  if (status === 401) {
    return new Refusal("You are signed out. Sign in again, then press Go on.", "signed-out");
  }
  const { code, message, hint } = bodyOf(response) ?? {
    message: `The server, or a proxy before it, answered with status ${status}.`,
    hint: status === 413 ? "Raise the proxy's limit on the size of a request." : "Try again later.",
  };
  // Asking again mends a wrong offset, but not a name that a directory has taken.
  const isWrongOffset = code === "conflict" && message.startsWith("Upload-Offset");
  const isPassing = isWrongOffset || PASSING_STATUSES.includes(status);
  return new Refusal(`${message} ${hint}`, isPassing ? "passing" : status >= 500 ? "all" : "file");
}

/**
 * @param {TusResponse} response
 * @returns {{ code?: string, message: string, hint: string } | undefined}
 */
function bodyOf(response) {
  try {
    const body = JSON.parse(response.getBody());
    return body.message && body.hint ? body : undefined;
  } catch {
    return undefined;
  }
}

/**
 * The library's own encoding would lose the bytes of a directory whose name is not UTF-8.
 * @param {Place} place
 */
function metadataOf({ directory, path }) {
  /** @param {string} encoded */
  const base64 = (encoded) =>
    btoa(encoded.replace(/%(..)/g, (_, hex) => String.fromCharCode(parseInt(hex, 16))));
  const filename = `filename ${base64(encodeURIComponent(path.toWellFormed()))}`;
  return directory ? `${filename},dir ${base64(directory)}` : filename;
}

/** @param {File} file */
function readableFingerprint(file) {
  return fingerprintOf(file).catch(() => {
    throw new Refusal("It cannot be read, or has changed meanwhile. Choose it again.", "file");
  });
}

/**
 * Gives up what the server holds of an upload. If the server is away, that expires by itself.
 * @param {Unfinished | undefined} unfinished
 */
export async function discard(unfinished) {
  if (!unfinished) return;
  forget(unfinished);
  const headers = { "Tus-Resumable": "1.0.0" };
  await fetch(unfinished.url, { method: "DELETE", headers }).catch(() => {});
}

/**
 * Settles once the server has stored the file, or fails with a `Refusal` or the signal's reason.
 * @param {Transfer} transfer Kept up to date.
 * @param {AbortSignal} signal
 */
export async function send(transfer, signal) {
  const { file, directory, path } = transfer;
  const { Upload } = await loadLibrary();
  const fingerprint = await readableFingerprint(file);
  signal.throwIfAborted();
  transfer.unfinished ??= recall(transfer);
  if (transfer.unfinished?.fingerprint !== fingerprint) {
    await discard(transfer.unfinished);
    transfer.unfinished = undefined;
    signal.throwIfAborted();
  }
  await new Promise((onSuccess, reject) => {
    /** @param {{ causingError?: unknown }} error */
    const refusalOf = ({ causingError }) =>
      causingError instanceof Refusal ? causingError : UNREACHABLE;
    const upload = new Upload(file, {
      endpoint: new URL(`${BASE}/tus/`, location.href).href,
      uploadUrl: transfer.unfinished?.url,
      chunkSize: REQUEST_BYTES,
      uploadDataDuringCreation: file.size > 0 && file.size <= SMALL_BYTES,
      storeFingerprintForResuming: false,
      retryDelays: RETRY_DELAYS_MS,
      /** @param {TusRequest} request */
      async onBeforeRequest(request) {
        // To the library, a file that cannot be read looks like a network that is down.
        if (transfer.isRetrying) await readableFingerprint(file);
        signal.throwIfAborted();
        if (request.getMethod() === "POST") {
          request.setHeader("Upload-Metadata", metadataOf(transfer));
        }
      },
      /** @param {TusRequest} request @param {TusResponse} response */
      onAfterResponse(request, response) {
        const status = response.getStatus();
        // The library starts over after any failed HEAD. That is right only if the upload is gone.
        if (status === 404 && request.getMethod() === "HEAD") return;
        if (status >= 400) throw refusalIn(response);
        transfer.isRetrying = false;
        const expires = Date.parse(response.getHeader("Upload-Expires") ?? "");
        if (!expires) return;
        const url = new URL(response.getHeader("Location") ?? upload.url ?? "", location.href).href;
        remember(transfer.unfinished = { directory, path, url, fingerprint, expires });
      },
      /** @param {{ causingError?: unknown }} error */
      onShouldRetry: (error) =>
        !signal.aborted && (transfer.isRetrying = refusalOf(error).kind === "passing"),
      /** @param {number} sent */
      onProgress: (sent) => transfer.sent = sent,
      /** @param {{ causingError?: unknown }} error */
      onError: (error) => reject(refusalOf(error)),
      onSuccess,
    });
    signal.addEventListener("abort", () => {
      upload.abort();
      reject(signal.reason);
    });
    upload.start();
  });
  forget(transfer);
}
