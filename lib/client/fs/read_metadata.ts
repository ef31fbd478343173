/** The one place that takes a version's metadata from disk. `apply_metadata.ts` puts it back. */
import { hash } from "node:crypto";
import type { Kind, Metadata } from "../../core/metadata.ts";
import { ordinaryPath } from "./platform.ts";
import { readLink } from "./raw_paths.ts";
import { isHardLinked, type Stat } from "./stat.ts";

/**
 * `path` is absolute. Hard links get their common id only if there is a `linkScope`, which names
 * the file system in a way that outlasts a reboot, as its device number does not.
 */
export function readMetadata(kind: Kind, path: string, stat: Stat, linkScope?: string): Metadata {
  const { mtime, mode, uid, gid } = stat;
  const metadata: Metadata = { kind, mtime, mode, uid, gid };
  if (kind === "symlink") metadata.target = ordinaryPath(readLink(path), Deno.build.os);
  if (linkScope !== undefined && isHardLinked(stat)) {
    metadata.link = hash("sha256", `${linkScope}\0${stat.inode}`).slice(0, 32);
  }
  return metadata;
}
