/** Writes a ZIP of any number of entries in bounded memory. */
import { Buffer } from "node:buffer";
import * as zip from "@zip.js/zip.js/lib/zip-core-custom.js";
import { MAX_DOWNLOADS } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { CentralDirectory } from "./central_directory.ts";

/** zip.js keeps kilobytes for each entry until it is closed, so one writer gets only this many. */
const ENTRIES_PER_WRITER = 128;

// By default zip.js works on one entry for each core in the whole process, so a few stalled
// downloads would stop all others, and cooling too.
zip.configure({ maxWorkers: 2 * MAX_DOWNLOADS });

export type EntryOptions = zip.ZipWriterAddDataOptions;

export interface ZipContent {
  readable: ReadableStream<Uint8Array>;
  size: number;
}

/** Calls must not overlap, and none may follow one that failed. */
export class LongZip implements Disposable {
  readonly #directory = new CentralDirectory();
  #writer?: zip.ZipWriter<unknown>;
  #entries = 0;
  #offset = 0;
  /** Collects what a writer gives while it closes. */
  #ending?: Uint8Array[];

  constructor(private readonly send: (bytes: Uint8Array) => Promise<void>) {}

  async add(name: string, content: ZipContent | undefined, options: EntryOptions): Promise<void> {
    this.#writer ??= new zip.ZipWriter(
      new WritableStream<Uint8Array>({ write: (bytes) => this.#write(bytes) }),
      { offset: this.#offset, level: 0, useWebWorkers: false },
    );
    await this.#writer.add(name, content, options);
    if (++this.#entries % ENTRIES_PER_WRITER === 0) await this.#closeWriter();
    await yieldIfDue();
  }

  /** Until this has run, what was sent is no ZIP to any program that looks for its end. */
  async finish(): Promise<void> {
    await this.#closeWriter();
    for (const bytes of this.#directory.read(this.#offset)) await this.send(bytes);
  }

  async #write(bytes: Uint8Array): Promise<void> {
    if (this.#ending) return void this.#ending.push(bytes);
    this.#offset += bytes.length;
    await this.send(bytes);
  }

  async #closeWriter(): Promise<void> {
    if (!this.#writer) return;
    this.#ending = [];
    await this.#writer.close();
    this.#directory.add(Buffer.concat(this.#ending));
    this.#writer = this.#ending = undefined;
  }

  [Symbol.dispose](): void {
    this.#directory[Symbol.dispose]();
  }
}
