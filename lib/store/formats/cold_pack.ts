/** A cold pack: a ZIP of blocks, stored as they are, and `index.json`, which says what they hold. */
import { crc32 } from "node:zlib";
import * as zip from "@zip.js/zip.js/lib/zip-core-custom.js";
import * as v from "valibot";
import { CHUNK_ID_PATTERN, type ChunkId } from "../../core/chunks.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import { KiB, MAX_CHUNK_BYTES, MiB } from "../../core/limits.ts";
import { FORMATS, requireKnownFormat } from "../base/format_numbers.ts";

export type IndexedChunk = [id: ChunkId, size: number, crc: number];

export interface PackIndex {
  format: number;
  /** The chunks of a block lie end to end in it, once it is unpacked. */
  blocks: { entry: string; offset: number; stored: number; chunks: IndexedChunk[] }[];
}

const INDEX_ENTRY = "index.json";
/** Ten times what the fullest pack needs. */
const MAX_INDEX_BYTES = 16 * MiB;
/** Fetched in one piece to read the index, which with the ZIP's directory nearly always fits. */
const TAIL_BYTES = 768 * KiB;
const OPTIONS = { useWebWorkers: false, useCompressionStream: true };

const whole = (min: number, max: number) =>
  v.pipe(v.number(), v.integer(), v.minValue(min), v.maxValue(max));
const chunkId = v.custom<ChunkId>((id) => typeof id === "string" && CHUNK_ID_PATTERN.test(id));
const INDEX: v.GenericSchema<unknown, PackIndex> = v.object({
  format: whole(1, FORMATS.coldPack),
  blocks: v.array(v.object({
    entry: v.string(),
    offset: whole(0, Number.MAX_SAFE_INTEGER),
    stored: whole(1, MAX_CHUNK_BYTES),
    chunks: v.pipe(
      v.array(v.tuple([chunkId, whole(1, MAX_CHUNK_BYTES), whole(0, 2 ** 32 - 1)])),
      v.check((chunks) => chunks.reduce((sum, [, size]) => sum + size, 0) <= MAX_CHUNK_BYTES),
    ),
  })),
});

/** Builds one pack in memory that the caller lends. */
export class PackBuilder {
  length = 0;
  readonly index: PackIndex = { format: FORMATS.coldPack, blocks: [] };
  readonly #zip: zip.ZipWriter<unknown>;

  constructor(private readonly memory: Uint8Array, time: number) {
    const sink = new WritableStream<Uint8Array>({
      write: (bytes) => {
        memory.set(bytes, this.length);
        this.length += bytes.length;
      },
    });
    const options = { ...OPTIONS, lastModDate: new Date(time), extendedTimestamp: false };
    this.#zip = new zip.ZipWriter(sink, { ...options, dataDescriptor: false });
  }

  async addBlock(bytes: Uint8Array, compressed: boolean, chunks: IndexedChunk[]): Promise<void> {
    const number = String(this.index.blocks.length).padStart(5, "0");
    const entry = `${number}.${compressed ? "zst" : "raw"}`;
    await this.#zip.add(
      entry,
      { readable: ReadableStream.from([bytes]), size: bytes.length } as zip.ReadableReader,
      {
        passThrough: true,
        compressionMethod: 0,
        uncompressedSize: bytes.length,
        crc32: crc32(bytes),
      },
    );
    const stored = bytes.length;
    this.index.blocks.push({ entry, offset: this.length - stored, stored, chunks });
  }

  async finish(): Promise<Uint8Array> {
    await this.#zip.add(INDEX_ENTRY, new zip.TextReader(JSON.stringify(this.index)));
    await this.#zip.close();
    return this.memory.subarray(0, this.length);
  }
}

type Fetch = (offset: number, length: number) => Promise<Uint8Array>;

class TailReader extends zip.Reader<unknown> {
  #tail?: Promise<Uint8Array>;
  /** A failure to fetch says nothing about the pack, so it must not pass for damage. */
  failure?: unknown;

  constructor(size: number, private readonly fetch: Fetch) {
    super(undefined);
    this.size = size;
  }

  override async readUint8Array(offset: number, length: number): Promise<Uint8Array> {
    const start = Math.max(0, this.size - TAIL_BYTES);
    const end = Math.min(offset + length, this.size);
    if (offset < 0 || end <= offset || end - offset > MAX_INDEX_BYTES) return new Uint8Array();
    try {
      if (offset < start) return await this.fetch(offset, end - offset);
      const tail = await (this.#tail ??= this.fetch(start, this.size - start));
      return tail.slice(offset - start, end - start);
    } catch (error) {
      throw this.failure = error;
    }
  }
}

/** Reads a pack's index and none of its blocks. Throws `damaged` if it is not a whole, sane one. */
export async function readPackIndex(name: string, size: number, fetch: Fetch): Promise<PackIndex> {
  const source = new TailReader(size, fetch);
  try {
    const entries = await new zip.ZipReader(source, OPTIONS).getEntries();
    const entry = entries.find(({ filename }) => filename === INDEX_ENTRY);
    if (!entry || entry.directory || entry.uncompressedSize > MAX_INDEX_BYTES) throw new Error();
    const index = JSON.parse(await entry.getData(new zip.TextWriter(), { checkSignature: true }));
    requireKnownFormat("coldPack", index?.format, `The cold pack ${name}`);
    const checked = v.parse(INDEX, index);
    if (checked.blocks.some(({ offset, stored }) => offset + stored > size)) throw new Error();
    return checked;
  } catch (error) {
    if (source.failure) throw source.failure;
    if (hasCode(error, "newer-format")) throw error;
    throw new LarderError(
      "damaged",
      `The index of the cold pack ${name} cannot be read.`,
      "Put back a good copy of the pack if there is one.",
      { cause: error },
    );
  }
}
