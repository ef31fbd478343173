/** One try of one request: limited, watched, measured and unpacked. */
import { Buffer } from "node:buffer";
import type { BatchBuffer } from "../../../core/buffers.ts";
import { unpack } from "../../../core/compression.ts";
import { LarderError } from "../../../core/errors.ts";
import { KiB, MAX_BATCH_BYTES, MAX_JSON_BYTES } from "../../../core/limits.ts";
import { formatSize } from "../../../core/units.ts";
import {
  LIMIT_RATE_HEADER,
  LINK_RATE_HEADER,
  REQUEST_ID_HEADER,
  type RequestProgress,
  WORK_HEADER,
} from "../../../core/wire.ts";
import type { Endpoint } from "../endpoint.ts";
import { notLarder, refusal, unreachable } from "../failures.ts";
import type { NetworkLink } from "./network_link.ts";
import { type RequestOptions, sendRequest } from "./transport.ts";
import { Watchdog } from "./watchdog.ts";

/** About what the headers of a request and of its answer add to the bodies. */
const HEADER_BYTES = 500;
/** A longer body is streamed, so that its progress shows. */
const MAX_WHOLE_BODY_BYTES = 16 * KiB;

/** A request, in a form that can be sent again. */
export interface ApiRequest {
  route: string;
  body?: { kind: "json" | "batch"; bytes: Uint8Array<ArrayBuffer>; isPacked: boolean };
  /** Given if the answer is a batch. Otherwise it is JSON. */
  into?: BatchBuffer;
}

export interface AttemptOptions {
  signal: AbortSignal;
  stallMs: number;
  /** The server, or its proxy, has answered something. */
  connected(): void;
  /** Bytes have crossed the link, or the server is at work. */
  progressed(): void;
}

export class Attempt implements Disposable {
  readonly watchdog: Watchdog;
  readonly #id = crypto.randomUUID();

  constructor(
    private readonly endpoint: Endpoint,
    private readonly link: NetworkLink,
    private readonly options: AttemptOptions,
  ) {
    const { signal, stallMs, progressed } = options;
    this.watchdog = new Watchdog(
      signal,
      stallMs,
      (signal) => this.#queryProgress(signal),
      progressed,
    );
  }

  /** Gives the answer's body, unpacked. */
  async run(request: ApiRequest): Promise<Uint8Array> {
    const { url, stopped } = this.endpoint;
    if (stopped) throw unreachable(url, "it has stopped");
    try {
      return await this.#request(request);
    } catch (error) {
      this.watchdog.abort();
      throw error instanceof LarderError ? error : unreachable(url, error);
    }
  }

  async #request({ route, body, into }: ApiRequest): Promise<Uint8Array> {
    const isUpload = body?.kind === "batch";
    await this.#throttle(HEADER_BYTES + route.length);
    using timing = isUpload ? this.link.up.start() : into && this.link.down.start();
    const response = await sendRequest(this.endpoint, route, {
      headers: this.#headers(body),
      body: body && await this.#outgoing(body.bytes),
      signal: this.watchdog.signal,
    });
    this.options.connected();
    if (!response.ok) throw await refusal(this.endpoint, response);
    const answer = into ? await this.#readBatch(response, into) : await this.#readJson(response);
    timing?.crossed(
      (isUpload ? body.bytes : answer).length,
      Number(response.headers.get(WORK_HEADER)),
    );
    if (response.headers.get("content-encoding") !== "zstd") return answer;
    const limit = into ? MAX_BATCH_BYTES : MAX_JSON_BYTES;
    const unpacked = await unpack(answer, limit, into?.bytes).catch(() => {
      throw new Error("its answer arrived damaged");
    });
    if (unpacked) return unpacked;
    throw notLarder(this.endpoint.url, `its answer unpacks to over ${formatSize(limit)}`);
  }

  #headers(body: ApiRequest["body"]): Record<string, string> {
    // `fetch` unpacks gzip and Brotli by itself, with no cap, but leaves zstd alone.
    const headers: Record<string, string> = {
      "accept-encoding": "zstd",
      [REQUEST_ID_HEADER]: this.#id,
    };
    const rate = this.link.rate("down", this.endpoint.url);
    if (rate < Infinity) headers[LINK_RATE_HEADER] = String(Math.ceil(rate));
    if (this.link.limit) headers[LIMIT_RATE_HEADER] = String(this.link.limit.bytesPerSecond);
    if (body) {
      headers["content-type"] = `application/${body.kind === "json" ? "json" : "octet-stream"}`;
    }
    if (body?.isPacked) headers["content-encoding"] = "zstd";
    return headers;
  }

  async #outgoing(bytes: Uint8Array<ArrayBuffer>): Promise<RequestOptions["body"]> {
    const sliceBytes = this.link.sliceBytes(this.endpoint.url);
    if (bytes.length <= Math.min(sliceBytes, MAX_WHOLE_BODY_BYTES)) {
      await this.#throttle(bytes.length);
      return bytes;
    }
    let sent = 0;
    return new ReadableStream({
      pull: async (controller): Promise<void> => {
        this.watchdog.moved();
        if (sent >= bytes.length) return controller.close();
        const slice = bytes.subarray(sent, sent += sliceBytes);
        await this.#throttle(slice.length);
        controller.enqueue(slice);
      },
    }, { highWaterMark: this.link.limit ? 0 : 1 });
  }

  async #readBatch(response: Response, into: BatchBuffer): Promise<Uint8Array> {
    const bytes = response.body && await into.fill(response.body, (count) => this.#arrived(count));
    if (!bytes) throw notLarder(this.endpoint.url, "its answer is not a batch");
    return bytes;
  }

  async #readJson(response: Response): Promise<Uint8Array> {
    if (!response.headers.get("content-type")?.startsWith("application/json")) {
      throw notLarder(this.endpoint.url);
    }
    const pieces: Uint8Array[] = [];
    for await (const piece of response.body ?? []) {
      pieces.push(piece);
      await this.#arrived(piece.length);
    }
    return Buffer.concat(pieces);
  }

  #arrived(bytes: number): Promise<void> {
    this.watchdog.confirmed();
    return this.#throttle(bytes);
  }

  #throttle(bytes: number): Promise<void> {
    return this.watchdog.wait(this.link.limit?.take(bytes) ?? 0);
  }

  async #queryProgress(signal: AbortSignal): Promise<RequestProgress | undefined> {
    // The question cannot wait its turn, so later bytes wait for it.
    this.link.limit?.take(HEADER_BYTES);
    try {
      const response = await sendRequest(this.endpoint, `/progress?request=${this.#id}`, {
        signal,
      });
      const progress = await response.json();
      if (!response.ok || typeof progress.received !== "number") return undefined;
      this.options.connected();
      return progress;
    } catch {
      // No answer is no sign of life, and the watchdog goes on counting.
      return undefined;
    }
  }

  [Symbol.dispose](): void {
    this.watchdog[Symbol.dispose]();
  }
}
