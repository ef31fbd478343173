/**
 * Streams a `multipart/form-data` body. multipasta finds the boundaries, but its own reader of part
 * headers is not used: it refuses control characters in a filename and replaces bytes that are not
 * UTF-8.
 */
import { Buffer } from "node:buffer";
import { parse } from "content-disposition";
import { make as makeSplitter } from "multipasta/Search";
import { byobReaderOf, READ_BYTES } from "../../core/buffers.ts";
import { BODY_IDLE_MS, MAX_PATH_BYTES } from "../../core/limits.ts";
import { unlessIdle } from "./idle.ts";
import { malformedUpload, parsePartHeaders, type PartName } from "./part_headers.ts";
import { bodyCutOff } from "./request.ts";

/** Holds the longest path as `filename` and again as `filename*`, every byte escaped. */
export const MAX_PART_HEADER_BYTES = 8 * MAX_PATH_BYTES;

/** A part is one `begin`, any number of `bytes`, and one `end`. */
export type PartEvent =
  | ({ type: "begin" } & PartName)
  | { type: "bytes"; bytes: Uint8Array }
  | { type: "end" };

/**
 * The parts of a request, as they arrive. `bytes` are valid until the next event is asked for.
 * Ends without an error only if the closing boundary came.
 */
export async function* readParts(
  request: Request,
  idleMs = BODY_IDLE_MS,
  ended?: AbortSignal,
): AsyncGenerator<PartEvent> {
  const boundary = boundaryOf(request.headers.get("Content-Type") ?? "");
  if (!request.body) throw malformedUpload("it has no body");
  const parser = new PartParser(boundary);
  for await (const bytes of readInTurns(request.body, idleMs)) {
    ended?.throwIfAborted();
    yield* parser.write(bytes);
  }
  yield* parser.end();
}

function boundaryOf(contentType: string): string {
  // The two headers share one grammar: a type, and then parameters.
  const { type, parameters: { boundary } } = parse(contentType, { extended: false });
  if (type === "multipart/form-data" && boundary && /^[ -~]{1,256}$/.test(boundary)) {
    return boundary;
  }
  throw malformedUpload("its Content-Type is another, or names no boundary");
}

/** Reads into two buffers in turn, because the splitter keeps a view of the read before. */
async function* readInTurns(
  body: ReadableStream<Uint8Array>,
  idleMs: number,
): AsyncGenerator<Uint8Array> {
  const reader = byobReaderOf(body) ?? body.getReader();
  try {
    let [free, held] = [new ArrayBuffer(READ_BYTES), new ArrayBuffer(READ_BYTES)];
    while (true) {
      const { value, done } = await unlessIdle<ReadableStreamReadResult<Uint8Array>>(
        idleMs,
        () => reader.read(new Uint8Array(free)),
      );
      if (done) return;
      if (reader instanceof ReadableStreamBYOBReader) {
        [free, held] = [held, value.buffer as ArrayBuffer];
      }
      yield value;
    }
  } catch (cause) {
    throw bodyCutOff(cause);
  } finally {
    reader.releaseLock();
  }
}

/** Turns the stretches between boundaries into events. */
class PartParser {
  readonly #splitter: ReturnType<typeof makeSplitter>;
  readonly #events: PartEvent[] = [];
  #state: "preamble" | "headers" | "content" | "epilogue" = "preamble";
  #boundaries = 0;
  /** All since the last boundary, until the headers are whole. As Latin-1, so a byte each. */
  #head = "";

  constructor(boundary: string) {
    this.#splitter = makeSplitter(`\r\n--${boundary}`, (boundaries, bytes) => {
      for (; this.#boundaries < boundaries; this.#boundaries++) this.#passBoundary();
      if (this.#state === "headers") this.#readHead(bytes);
      else if (this.#state === "content") this.#events.push({ type: "bytes", bytes });
    });
    // The first boundary needs no line break before it.
    this.#splitter.write(Buffer.from("\r\n"));
  }

  write(bytes: Uint8Array): PartEvent[] {
    this.#splitter.write(bytes);
    return this.#events.splice(0);
  }

  end(): PartEvent[] {
    this.#splitter.end();
    if (this.#state === "preamble") throw malformedUpload("its boundary never appears");
    if (this.#state !== "epilogue") throw malformedUpload("it ends before its closing boundary");
    return this.#events.splice(0);
  }

  #passBoundary(): void {
    // An empty part may share the line break that ends its headers with the boundary.
    if (this.#state === "headers") this.#readHead(Buffer.from("\r\n"));
    if (this.#state === "headers") throw malformedUpload("the headers of a part do not end");
    if (this.#state === "content") this.#events.push({ type: "end" });
    if (this.#state !== "epilogue") this.#state = "headers";
    this.#head = "";
  }

  #readHead(bytes: Uint8Array): void {
    const before = this.#head.length;
    const room = Math.min(bytes.length, MAX_PART_HEADER_BYTES - before);
    this.#head += Buffer.from(bytes.buffer, bytes.byteOffset, room).toString("latin1");
    if (this.#head.startsWith("--")) {
      this.#state = "epilogue";
      return;
    }
    const blankLine = this.#head.indexOf("\r\n\r\n", before - 3);
    if (blankLine < 0) {
      if (room === bytes.length) return;
      throw malformedUpload(`a part's headers pass the limit of ${MAX_PART_HEADER_BYTES} bytes`);
    }
    const restOfLine = /^[ \t]*\r\n/.exec(this.#head)?.[0];
    if (!restOfLine) throw malformedUpload("its boundary appears inside a part");
    const lines = Buffer.from(this.#head.slice(restOfLine.length, blankLine + 2), "latin1");
    this.#events.push({ type: "begin", ...parsePartHeaders(lines) });
    this.#state = "content";
    const content = bytes.subarray(blankLine + 4 - before);
    if (content.length > 0) this.#events.push({ type: "bytes", bytes: content });
  }
}
