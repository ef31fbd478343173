/** Which data directory may write to a bucket. The bucket and the directory each hold a half. */
import { Buffer } from "node:buffer";
import { hostname } from "node:os";
import { LarderError } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import type { Disk } from "../../system/disk.ts";
import { writeWithSpare } from "../../system/spare_copy.ts";
import { hasFile, readJson } from "../base/disk.ts";
import { BUCKET_FILE, readIdentity } from "../base/small_files.ts";
import type { Backend } from "./backend.ts";
import type { RepairingBackend } from "./with_parity.ts";

const OWNER_OBJECT = "store.json";
const MAX_OWNER_BYTES = 32 * KiB;

export interface BucketOwner {
  store: string;
  /** New at each start, so that of two copies of a data directory only one can go on. */
  run: string;
  host: string;
  directory: string;
  /** The journal generation of which the bucket has at least the whole start. 0 for none. */
  generation: number;
}

/** In the data directory. It is written before the owner, so it names the last run and the next. */
export interface BucketFile {
  url: string;
  runs: string[];
  /** Whether the bucket is known to have an owner. */
  established: boolean;
  /** A rebuild from the bucket has begun and not ended. */
  recovering?: boolean;
}

export function readBucketFile(disk: Disk): BucketFile | undefined {
  if (!hasFile(disk, BUCKET_FILE)) return undefined;
  const file = readJson(disk, BUCKET_FILE) as BucketFile | undefined;
  // A garbled one matches no owner, and `rebuild` writes it anew.
  return Array.isArray(file?.runs) ? file : { url: "a bucket", runs: [], established: true };
}

export function writeBucketFile(disk: Disk, file: BucketFile): Promise<void> {
  return writeWithSpare(disk, BUCKET_FILE, `${JSON.stringify(file)}\n`);
}

async function readOwner(backend: Backend): Promise<BucketOwner> {
  backend.forget?.(OWNER_OBJECT);
  return JSON.parse(Buffer.from(await backend.get(OWNER_OBJECT, 0, MAX_OWNER_BYTES)).toString());
}

export interface KeyedBackend extends RepairingBackend {
  /** Checks the key's file, and keeps a spare of it. Call it once the key has opened the bucket. */
  protectKey?(): Promise<void>;
}

export interface BucketSettings {
  /** For messages. It holds no secret. */
  url: string;
  /** Already encrypting. */
  backend: KeyedBackend;
  /** The data directory's real path. */
  directory: string;
  /** What the scrub may read from the bucket in a day. */
  scrubBytesPerDay: number;
}

/** The right of one run of one data directory to write to a bucket. */
export class BucketLease {
  /** The bucket's objects when the lease was taken. */
  listedAtStart = new Map<string, number>();
  #held?: BucketOwner;
  readonly #acquiring = new TaskQueue();

  constructor(private readonly settings: BucketSettings, private readonly disk: Disk) {}

  get isHeld(): boolean {
    return this.#held !== undefined;
  }

  async ownerIn(listed: Map<string, number>): Promise<BucketOwner | undefined> {
    return listed.has(OWNER_OBJECT) ? await readOwner(this.settings.backend) : undefined;
  }

  /** Whether an owner is this very data directory. */
  isOurs({ directory, run }: BucketOwner): boolean {
    return directory === this.settings.directory &&
      (readBucketFile(this.disk)?.runs.includes(run) ?? false);
  }

  /** Takes the lease at the first call, unless another data directory has it. */
  acquire(listed?: Map<string, number>): Promise<BucketOwner> {
    const { backend, url } = this.settings;
    return this.#acquiring.run(async () => {
      if (this.#held) return this.#held;
      this.listedAtStart = listed ?? await backend.list();
      const found = await this.ownerIn(this.listedAtStart);
      if (!found && this.listedAtStart.size > 0) throw noOwner(url);
      if (found && !this.isOurs(found)) throw heldByOther(url, found);
      return this.#held = await this.takeOver(found);
    });
  }

  /** Asked before every change, so that a server which has been replaced does no harm. */
  async require(): Promise<BucketOwner> {
    return await this.#confirm(await this.acquire());
  }

  /** Makes this run the bucket's one writer, even against another directory of the same store. */
  async takeOver(found: BucketOwner | undefined): Promise<BucketOwner> {
    const { disk, settings: { url, directory } } = this;
    const [store = "", known] = [readIdentity(disk), readBucketFile(disk)];
    if (!found && known?.established) throw noStore(url, known);
    if (found && found.store !== store) throw heldByOther(url, found);
    const run = crypto.randomUUID();
    const owner = { store, run, host: hostname(), directory, generation: found?.generation ?? 0 };
    const file = { ...known, url, runs: found ? [found.run, run] : [run], established: !!found };
    await writeBucketFile(disk, file);
    await this.write(owner);
    await this.#confirm(owner);
    await writeBucketFile(disk, { ...file, runs: [run], established: true });
    return owner;
  }

  write(owner: BucketOwner): Promise<void> {
    return this.settings.backend.put(OWNER_OBJECT, Buffer.from(JSON.stringify(owner)));
  }

  async #confirm(owner: BucketOwner): Promise<BucketOwner> {
    const found = await readOwner(this.settings.backend);
    if (found.run !== owner.run) throw heldByOther(this.settings.url, found);
    return owner;
  }
}

function noStore(url: string, known: BucketFile): LarderError {
  return new LarderError(
    "conflict",
    `This data directory keeps its cold tier in ${known.url}, but ${url} holds no Larder store.`,
    `Check --cold-store and --s3-endpoint. If the bucket is lost for good, delete ${BUCKET_FILE} ` +
      "in the data directory; clients then send what they still have.",
  );
}

function noOwner(url: string): LarderError {
  return new LarderError(
    "conflict",
    `${url} holds encrypted objects, but not the ${OWNER_OBJECT}.enc that says whose they are.`,
    "Use a prefix that is empty. If it is this store's, `larder-server rebuild` writes that anew.",
  );
}

export function heldByOther(url: string, { host, directory }: BucketOwner): LarderError {
  const place = `${quoted(directory)} on ${quoted(host)}`;
  return new LarderError(
    "locked",
    `${url} belongs to another Larder server, with its data in ${place}.`,
    "Give this server a prefix of its own. If it replaces that one, stop that one and run " +
      "`larder-server rebuild` with these flags: in the moved data directory, or in an empty one.",
  );
}

export function bucketNotGiven({ url }: BucketFile): LarderError {
  return new LarderError(
    "usage",
    `This data directory keeps its cold tier in ${url}, and cannot be used without it.`,
    "Give the same --cold-store and --key-file as before.",
  );
}
