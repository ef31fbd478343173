/** Which data directory may write to a bucket. The bucket and the directory each hold a half. */
import { Buffer } from "node:buffer";
import { hostname } from "node:os";
import { LarderError } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { quoted } from "../../core/text.ts";
import { type Disk, readWhole, writeDurably } from "../base/disk.ts";
import type { Backend } from "./backend.ts";

export const OWNER_OBJECT = "store.json";
const BUCKET_FILE = "bucket.json";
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

/** In the data directory. It is written before the deed, so it names the last run and the next. */
export interface BucketFile {
  url: string;
  runs: string[];
  /** Whether the bucket is known to have a deed. */
  established: boolean;
  /** A rebuild from the bucket has begun and not ended. */
  recovering?: boolean;
}

export function readBucketFile(disk: Disk): BucketFile | undefined {
  if (!disk.list(".").includes(BUCKET_FILE)) return undefined;
  try {
    const file = JSON.parse(Buffer.from(readWhole(disk, BUCKET_FILE)).toString());
    if (Array.isArray(file.runs)) return file;
  } catch { /* It then matches no deed, and `rebuild` writes it anew. */ }
  return { url: "a bucket", runs: [], established: true };
}

export function writeBucketFile(disk: Disk, file: BucketFile): Promise<void> {
  const bytes = Buffer.from(`${JSON.stringify(file)}\n`);
  return writeDurably(disk, BUCKET_FILE, (to) => to.write(bytes, 0));
}

export async function readOwner(bucket: Backend): Promise<BucketOwner> {
  bucket.forget?.(OWNER_OBJECT);
  return JSON.parse(Buffer.from(await bucket.get(OWNER_OBJECT, 0, MAX_OWNER_BYTES)).toString());
}

export function writeOwner(bucket: Backend, deed: BucketOwner): Promise<void> {
  return bucket.put(OWNER_OBJECT, Buffer.from(JSON.stringify(deed)));
}

export interface Claimant {
  disk: Disk;
  bucket: Backend;
  url: string;
  directory: string;
  store: string;
}

/** Whether a deed was written by this very data directory. */
export function isHeldBy({ disk, directory }: Omit<Claimant, "store">, deed: BucketOwner): boolean {
  return deed.directory === directory && (readBucketFile(disk)?.runs.includes(deed.run) ?? false);
}

/** Makes this run the bucket's one writer. Only `takeOver` does so against another directory. */
export async function claimBucket(
  claimant: Claimant,
  found: BucketOwner | undefined,
  takeOver = false,
): Promise<BucketOwner> {
  const { disk, bucket, url, directory, store } = claimant;
  const known = readBucketFile(disk);
  if (!found && known?.established) {
    throw new LarderError(
      "conflict",
      `This data directory keeps its cold tier in ${known.url}, but ${url} holds no Larder store.`,
      `Check --cold-store and --s3-endpoint. If the bucket is lost for good, delete ${BUCKET_FILE} ` +
        "in the data directory; clients then send what they still have.",
    );
  }
  if (found && (found.store !== store || !(takeOver || isHeldBy(claimant, found)))) {
    throw heldByOther(url, found);
  }
  const run = crypto.randomUUID();
  const deed = { store, run, host: hostname(), directory, generation: found?.generation ?? 0 };
  const file = { ...known, url, runs: found ? [found.run, run] : [run], established: !!found };
  await writeBucketFile(disk, file);
  await writeOwner(bucket, deed);
  await requireDeed(bucket, url, deed);
  await writeBucketFile(disk, { ...file, runs: [run], established: true });
  return deed;
}

/** Throws `locked` if another server has taken the bucket since. */
export async function requireDeed(
  bucket: Backend,
  url: string,
  { run }: BucketOwner,
): Promise<void> {
  const found = await readOwner(bucket);
  if (found.run !== run) throw heldByOther(url, found);
}

export function heldByOther(url: string, { host, directory }: BucketOwner): LarderError {
  return new LarderError(
    "locked",
    `${url} belongs to another Larder server, with its data in ${quoted(directory)} on ${
      quoted(host)
    }.`,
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
