/** Files with several names: what ties the names together, and reading them only once. */
import { hash } from "node:crypto";
import type { Metadata } from "../../core/metadata.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Uploaded } from "../content/upload.ts";
import { metadataOf } from "../fs/source.ts";
import { haveSameStamp, type Stat } from "../fs/stat.ts";

/** Chunk ids remembered in a pass, each with a file's metadata at worst: some 20 MB. */
const MAX_REMEMBERED_CHUNKS = 20_000;

export function isHardLinked({ links = 1, inode }: Stat): boolean {
  return links > 1 && inode !== 0;
}

/**
 * What a version records of a file. Its file system is told by the place where that is mounted
 * (`volume`, relative to the folder), because device numbers may change at every boot.
 */
export function fileMetadata(stat: Stat, remote: TreePath, volume = ""): Metadata {
  const metadata = metadataOf("file", stat);
  if (!isHardLinked(stat)) return metadata;
  return { ...metadata, link: hash("sha256", `${remote}\0${volume}\0${stat.inode}`).slice(0, 32) };
}

/** One read of a file. */
export interface Reading {
  uploaded: Uploaded;
  metadata: Metadata;
  stat: Stat;
  stamp: string;
}

/** What a pass has read under one name, for the file's other names. */
export class LinkedReadings {
  readonly #readings = new Map<string, Reading>();
  #chunks = 0;

  /** Nothing if the file has changed since. */
  find(link: string | undefined, stat: Stat): Reading | undefined {
    const reading = link === undefined ? undefined : this.#readings.get(link);
    return reading && haveSameStamp(reading.stat, stat) ? reading : undefined;
  }

  remember(reading: Reading): void {
    const { metadata: { link, unstable }, uploaded: { content } } = reading;
    // A draft is used up by the first version that names it.
    if (link === undefined || unstable || content.draft !== undefined) return;
    if (this.#chunks >= MAX_REMEMBERED_CHUNKS) {
      this.#readings.clear();
      this.#chunks = 0;
    }
    this.#chunks += content.chunks?.length || 1;
    this.#readings.set(link, reading);
  }
}
