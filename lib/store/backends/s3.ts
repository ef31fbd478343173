import { createHash } from "node:crypto";
import { AwsV4Signer } from "aws4fetch";
import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { KiB, MiB, SECOND } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { certificateFault, fetchOutside, TRUST_HINT } from "../../system/network.ts";
import { type Backend, retrying, unreadableObject } from "./backend.ts";
import { type S3Address, type S3Credentials, urlOf } from "./s3_address.ts";
import {
  errorOf,
  parseError,
  parseListing,
  unreachableBucket,
  unusableBucket,
} from "./s3_answers.ts";

/** A request may take this long, and then as long as its bytes need on the slowest link. */
const ANSWER_MS = 15 * SECOND;
const SLOWEST_BYTES_PER_SECOND = 32 * KiB;
/** Holds a page of 1,000 of the longest keys. */
const MAX_XML_BYTES = 4 * MiB;
const NO_ANSWER = "it does not answer";

interface Exchange<Result> {
  method: "GET" | "PUT" | "DELETE";
  url: string;
  headers?: Record<string, string>;
  body?: Uint8Array;
  /** Takes a successful answer. `moved` is to be called as its bytes arrive. */
  receive(response: Response, moved: () => void): Promise<Result>;
  /** May turn a refusal with this code into a result. */
  refused?(code: string | undefined): Result | undefined;
}

/** Objects directly under one prefix of an S3 bucket. */
export function s3Backend(
  address: S3Address,
  credentials: () => S3Credentials,
  stopped: AbortSignal,
): Backend {
  const signingKeys = new Map<string, ArrayBuffer>();

  async function attempt<Result>(exchange: Exchange<Result>, limit: TimeLimit): Promise<Result> {
    const { method, url, body } = exchange;
    const { headers } = await new AwsV4Signer({
      ...{ method, url, headers: exchange.headers, ...credentials() },
      ...{ service: "s3", region: address.region, cache: signingKeys },
    }).sign();
    const signal = AbortSignal.any([stopped, limit.signal]);
    const response = await fetchOutside(url, { method, headers, body: body as BodyInit, signal });
    if (response.ok) return await exchange.receive(response, limit.renew);
    const refusal = parseError(await readXml(response, limit.renew));
    const result = exchange.refused?.(refusal.code);
    if (result !== undefined) return result;
    throw errorOf(address, response, refusal);
  }

  async function send<Result>(exchange: Exchange<Result>): Promise<Result> {
    using limit = new TimeLimit((exchange.body?.length ?? 0) / SLOWEST_BYTES_PER_SECOND * SECOND);
    try {
      return await attempt(exchange, limit);
    } catch (error) {
      stopped.throwIfAborted();
      if (limit.signal.aborted) throw unreachableBucket(address, NO_ANSWER);
      throw error instanceof LarderError ? error : networkError(address, error);
    }
  }

  const notS3 = (what: string): LarderError =>
    unusableBucket(address, what, "Check --s3-endpoint.");

  const backend: Backend = {
    async list() {
      const sizes = new Map<string, number>();
      const query = {
        "list-type": "2",
        prefix: address.prefix,
        delimiter: "/",
        "encoding-type": "url",
      };
      for (let page = {};;) {
        const url = urlOf(address, undefined, { ...query, ...page });
        const listing = parseListing(await send({ method: "GET", url, receive: readXml }));
        if (!listing) throw notS3("its answer is not a listing");
        for (const { key, size } of listing.objects) {
          sizes.set(key.slice(address.prefix.length), size);
        }
        if (listing.next === undefined) return sizes;
        page = { "continuation-token": listing.next };
      }
    },

    async put(name, body) {
      const [md5, sha256] = [createHash("md5"), createHash("sha256")];
      for (let at = 0; at < body.length; at += MiB / 2, await yieldIfDue()) {
        for (const hash of [md5, sha256]) hash.update(body.subarray(at, at + MiB / 2));
      }
      // Every S3 checks the first, and the signature covers the second.
      const headers = {
        "content-md5": md5.digest("base64"),
        "x-amz-content-sha256": sha256.digest("hex"),
      };
      await send({ method: "PUT", url: urlOf(address, name), headers, body, receive: readXml });
    },

    get: (name, offset, length) =>
      send({
        method: "GET",
        url: urlOf(address, name),
        headers: { range: `bytes=${offset}-${offset + length - 1}` },
        receive(response, moved) {
          if (startOf(response, offset) === offset) return readUpTo(response, length, moved);
          throw notS3("it does not serve ranges");
        },
        refused(code) {
          if (code === "NoSuchKey") throw unreadableObject(name);
          return code === "InvalidRange" ? new Uint8Array() : undefined;
        },
      }),

    async remove(name) {
      const refused = (code?: string) => code === "NoSuchKey" ? "" : undefined;
      await send({ method: "DELETE", url: urlOf(address, name), receive: readXml, refused });
    },
  };
  // After a timeout the caller has waited long enough.
  const mayPass = (error: unknown): boolean =>
    hasCode(error, "unavailable") && !error.message.includes(NO_ANSWER);
  return retrying(backend, mayPass, stopped);
}

/** Aborts when a request has shown no sign of life for too long. */
class TimeLimit extends AbortController implements Disposable {
  #timer: ReturnType<typeof setTimeout>;

  constructor(sendingMs: number) {
    super();
    this.#timer = setTimeout(() => this.abort(), ANSWER_MS + sendingMs);
  }

  readonly renew = (): void => {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.abort(), ANSWER_MS);
  };

  [Symbol.dispose](): void {
    clearTimeout(this.#timer);
    this.abort();
  }
}

/** Where in the object an answer begins. rclone sends a range with 200, so the status cannot tell. */
function startOf({ status, headers }: Response, asked: number): number {
  const range = /^bytes (\d+)-/.exec(headers.get("content-range") ?? "");
  return range ? Number(range[1]) : status === 206 ? asked : 0;
}

async function readUpTo(response: Response, most: number, moved: () => void): Promise<Uint8Array> {
  // The runtime unpacks a compressed body, but leaves its packed length in the header.
  const declared = Number(response.headers.get("content-length") ?? most);
  let bytes = new Uint8Array(Math.min(most, declared));
  let length = 0;
  for await (const piece of response.body ?? []) {
    if (length + piece.length > bytes.length && bytes.length < most) {
      bytes = new Uint8Array(bytes.buffer.transfer(most));
    }
    const fitting = piece.subarray(0, bytes.length - length);
    bytes.set(fitting, length);
    length += fitting.length;
    moved();
    if (fitting.length < piece.length) break;
  }
  return bytes.subarray(0, length);
}

async function readXml(response: Response, moved: () => void): Promise<string> {
  return new TextDecoder().decode(await readUpTo(response, MAX_XML_BYTES, moved));
}

function networkError(address: S3Address, error: unknown): LarderError {
  const fault = certificateFault(error);
  if (fault) return unreachableBucket(address, `its certificate ${fault}`, TRUST_HINT);
  // The runtime's message repeats the URL, and ends with what went wrong.
  const cause = causeOf((error as Error).cause ?? error).split(": ").at(-1)!;
  return unreachableBucket(address, cause.replace(/^./, (first) => first.toLowerCase()));
}
