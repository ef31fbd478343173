/** Bodies as zstd frames, for links that are slower than compressing. */
import { Buffer } from "node:buffer";
import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { LarderError } from "./errors.ts";
import { KiB, MiB, SECOND } from "./limits.ts";
import { yieldIfDue } from "./scheduling.ts";

/** Each frame is made in one turn of the event loop, because the asynchronous calls block too. */
const FRAME_BYTES = MiB;
/** Far more than the largest body needs. Bounds the work that tiny frames can cause. */
const MAX_FRAMES = 1024;
/** A shorter body fits in one packet anyway. */
const MIN_BODY_BYTES = KiB;
/** In bytes a second. No gain makes up for packing and unpacking on a link this fast. */
export const FAST_LINK = 200 * MiB;
/** A smaller gain is not worth the other side's time. */
const MIN_GAIN = 0.03;
/** Unpacking costs the other side about this share of what packing costs. */
const UNPACK_SHARE = 0.5;
/** A try that takes under this share of the time to send is always made. */
const CHEAP_SHARE = 0.1;
/** While compressing does not pay, one body in this many is tried, in case the data has changed. */
const TRY_EVERY = 16;
/** Measurements lose half their weight over this many bytes. */
const HALF_LIFE_BYTES = 4 * MiB;

/** The strongest level that stays well ahead of a link of so many bytes a second. */
function levelFor(linkRate: number): number {
  return linkRate < 4 * MiB ? 9 : linkRate < 32 * MiB ? 3 : 1;
}

/** Compresses a series of like bodies, for as long as recent ones show that it saves time. */
export class BodyCompressor {
  // Starts from what source text gives.
  #recent = { bytes: MiB, saved: 0.7 * MiB, ms: 4 };
  #skipped = 0;

  constructor(private readonly now: () => number = () => performance.now()) {}

  /** Gives nothing if the body is better sent raw. `linkRate` is in bytes a second. */
  async pack(body: Uint8Array, linkRate: number): Promise<Uint8Array<ArrayBuffer> | undefined> {
    if (body.length < MIN_BODY_BYTES || linkRate >= FAST_LINK) return undefined;
    if (!this.#isPromising(linkRate) && ++this.#skipped % TRY_EVERY !== 0) return undefined;
    const params = { [constants.ZSTD_c_compressionLevel]: levelFor(linkRate) };
    const frames: Uint8Array[] = [];
    let length = 0;
    for (let at = 0; at < body.length; at += FRAME_BYTES) {
      await yieldIfDue();
      const slice = body.subarray(at, at + FRAME_BYTES);
      const started = this.now();
      const frame = zstdCompressSync(slice, { params });
      this.#record(slice.length, slice.length - frame.length, this.now() - started);
      frames.push(frame);
      length += frame.length;
    }
    return length <= body.length * (1 - MIN_GAIN) ? Buffer.concat(frames) : undefined;
  }

  #isPromising(linkRate: number): boolean {
    const { bytes, saved, ms } = this.#recent;
    const msPerByte = SECOND / linkRate;
    return saved * msPerByte > ms * (1 + UNPACK_SHARE) || ms < bytes * msPerByte * CHEAP_SHARE;
  }

  #record(bytes: number, saved: number, ms: number): void {
    const old = this.#recent;
    const weight = 0.5 ** (bytes / HALF_LIFE_BYTES);
    this.#recent = {
      bytes: old.bytes * weight + bytes,
      saved: old.saved * weight + saved,
      ms: old.ms * weight + ms,
    };
  }
}

/** Gives nothing if the frames hold more than `limit` bytes. `into` may be where they lie. */
export async function unpack(
  frames: Uint8Array,
  limit: number,
  into?: Uint8Array,
): Promise<Uint8Array | undefined> {
  // The runtime takes a frame that is cut short for a whole one, but then it eats this extra byte.
  const input = Buffer.concat([frames, new Uint8Array(1)]);
  const pieces: Uint8Array[] = [];
  let length = 0;
  for (let at = 0, count = 1; at < frames.length; count++) {
    if (count > MAX_FRAMES) throw badFrames(`has over ${MAX_FRAMES} zstd frames`);
    await yieldIfDue();
    const frame = firstFrame(input.subarray(at), limit - length + 1);
    if (!frame || length + frame.bytes.length > limit) return undefined;
    if ((at += frame.used) > frames.length) throw badFrames("ends within a zstd frame");
    if (into) into.set(frame.bytes, length);
    else pieces.push(frame.bytes);
    length += frame.bytes.length;
  }
  return into?.subarray(0, length) ?? Buffer.concat(pieces);
}

/** What `info: true` returns. The runtime's types do not know it. */
interface Unpacked {
  buffer: Uint8Array;
  engine: { bytesWritten: number };
}

function firstFrame(
  input: Uint8Array,
  maxOutputLength: number,
): { bytes: Uint8Array; used: number } | undefined {
  try {
    const options = { info: true, maxOutputLength };
    const { buffer, engine } = zstdDecompressSync(input, options) as unknown as Unpacked;
    return { bytes: buffer, used: engine.bytesWritten };
  } catch (error) {
    if ((error as { code?: string }).code === "ERR_BUFFER_TOO_LARGE") return undefined;
    throw badFrames("is not valid zstd");
  }
}

function badFrames(problem: string): LarderError {
  return new LarderError("bad-request", `The body ${problem}.`, "Send it again, or uncompressed.");
}
