/** Turns what the network and the server answer into messages that say what to do. */
import { causeOf, type ErrorCode, LarderError } from "../../core/errors.ts";
import { MAX_BATCH_BYTES, MAX_JSON_BYTES, MiB, SECOND } from "../../core/limits.ts";
import { API, NO_ROUTE } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import type { Endpoint } from "./endpoint.ts";
import { certificateRejected, certificateRequired, httpsRequired } from "./tls/problems.ts";
import { tokenSlip } from "../../core/tokens.ts";

/** Answers that say "not now": too slow, too many, a proxy with no server, a restart, a full disk. */
const RETRYABLE_STATUSES = [408, 429, 502, 503, 504, 507];
/** How much of a refusal is read. The server's own are far shorter. */
const MAX_REFUSAL_CHARACTERS = 64 * 1024;

/** A failure that may pass, so that the request is worth sending again. */
export class RetryableError extends LarderError {
  constructor(error: LarderError, readonly retryAfterMs = 0) {
    super(error.code, error.message, error.hint, { cause: error.cause });
  }
}

export function unreachable(url: string, error: unknown): RetryableError {
  const message = `Cannot reach the server at ${url}: ${networkCause(error)}.`;
  const hint = "Check that it is running, or give its address with --server.";
  return new RetryableError(new LarderError("unreachable", message, hint, { cause: error }));
}

/** The last link in the runtime's chain of causes, which is the one that a person can act on. */
function networkCause(error: unknown): string {
  while (error instanceof Error && error.cause instanceof Error) error = error.cause;
  const cause = causeOf(error).split(": ").at(-1)!.replace(/\.$/, "");
  return cause.replace(/^[A-Z](?=[a-z])/, (letter) => letter.toLowerCase());
}

export function notLarder(
  url: string,
  sign = "its answer is not in Larder's protocol",
): LarderError {
  return new LarderError(
    "unreachable",
    `What answers at ${url} is not a Larder server: ${sign}.`,
    'Give --server the address that the server prints after "Listening on".',
  );
}

/** The error for any answer but success. */
export async function refusal(endpoint: Endpoint, response: Response): Promise<LarderError> {
  const { status, headers } = response;
  const body = await startOfBody(response);
  const said = serverError(body);
  if (RETRYABLE_STATUSES.includes(status)) {
    const error = said ??
      new LarderError(
        "unavailable",
        `The server at ${endpoint.url} is not available (HTTP ${status}).`,
        "Check that it is running, and try again.",
      );
    return new RetryableError(error, retryAfterMs(headers.get("retry-after") ?? ""));
  }
  if (said?.code === "https-required") return httpsRequired(endpoint.url);
  if (said?.message.startsWith(`${NO_ROUTE} "${API}/`)) return serverTooOld(endpoint.url);
  // Only the server knows what is wrong with the name in a client certificate.
  const isByCertificate = endpoint.tls?.identity !== undefined;
  if (said) return status === 401 && !isByCertificate ? tokenRefused(endpoint) : said;
  const byProxy = proxyRefusal(endpoint.url, status, body);
  if (byProxy) return byProxy;
  const location = headers.get("location")?.replace(/[?#].*/s, "");
  const sign = location ? `it redirects to ${quoted(location)}` : `it answered HTTP ${status}`;
  return notLarder(endpoint.url, sign);
}

/** Larder's own refusals are JSON, so a plain one comes from something that stands before it. */
function proxyRefusal(url: string, status: number, body: string): LarderError | undefined {
  const proxy = `A proxy in front of the server at ${url}`;
  const largestMiB = Math.ceil(Math.max(MAX_BATCH_BYTES, MAX_JSON_BYTES) / MiB);
  switch (status) {
    case 400:
      if (/HTTP request.* to (an )?HTTPS/i.test(body)) return httpsRequired(url);
      if (/No required SSL certificate/i.test(body)) return certificateRequired(url);
      return /SSL certificate error/i.test(body) ? certificateRejected(url) : undefined;
    case 401:
      return new LarderError(
        "unauthorized",
        `${proxy} asks for a sign-in of its own (HTTP 401).`,
        "Turn that off for Larder's address, and let the Authorization header through.",
      );
    case 403:
      return new LarderError(
        "forbidden",
        `${proxy} forbids the request (HTTP 403).`,
        "Check the proxy's access rules and its log.",
      );
    case 413:
      return new LarderError(
        "unavailable",
        `${proxy} refuses a request as too large (HTTP 413).`,
        `Raise its body limit to ${largestMiB} MiB or more. In nginx: client_max_body_size 0;`,
      );
  }
}

function serverTooOld(url: string): LarderError {
  return new LarderError(
    "server-too-old",
    `The server at ${url} is too old for this command.`,
    "Upgrade the server. Until then, all that it could do before still works.",
  );
}

function tokenRefused({ url, token, tokenSource }: Endpoint): LarderError {
  const slip = token && tokenSlip(token);
  if (slip) {
    return new LarderError(
      "unauthorized",
      `The server at ${url} refuses what is in ${tokenSource}, which ${slip}.`,
      "Put the token there alone, with nothing before or after it.",
    );
  }
  return new LarderError(
    "unauthorized",
    token === undefined
      ? `The server at ${url} needs a token.`
      : `The server at ${url} does not accept the token${tokenSource ? ` in ${tokenSource}` : ""}.`,
    "Set LARDER_TOKEN or give --token-file, or run `larder login URL`. The admin token is in " +
      "the file admin-token in the server's data directory.",
  );
}

async function startOfBody(response: Response): Promise<string> {
  let text = "";
  for await (const piece of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
    text += piece;
    if (text.length > MAX_REFUSAL_CHARACTERS) break;
  }
  return text;
}

function serverError(body: string): LarderError | undefined {
  try {
    const { code, message, hint } = JSON.parse(body);
    if (![code, message, hint].every((field) => typeof field === "string")) return undefined;
    return new LarderError(code as ErrorCode, message, hint);
  } catch {
    return undefined;
  }
}

function retryAfterMs(header: string): number {
  return (/^\d+$/.test(header) ? Number(header) * SECOND : Date.parse(header) - Date.now()) || 0;
}
