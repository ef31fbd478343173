import type { ChunkId } from "./chunks.ts";
import type { TreePath } from "./paths.ts";

export const KINDS = ["file", "directory", "symlink", "deleted"] as const;
export type Kind = typeof KINDS[number];

export type Tier = "hot" | "cold";

/** What a version says about a path, apart from its content. */
export interface Metadata {
  kind: Kind;
  /** Milliseconds since 1970. May be negative. */
  mtime: number;
  /** The twelve permission bits. Absent where the source has none: Windows, and uploads. */
  mode?: number;
  uid?: number;
  gid?: number;
  /** Where a symlink points. */
  target?: string;
  /** The same in all hard links to one file. */
  link?: string;
  /** The file changed while it was read, so the content may mix two states. */
  unstable?: boolean;
}

/** A file's chunk list: the chunks of the draft, if there is one, and then `chunks`. */
export interface Content {
  draft?: string;
  chunks?: ChunkId[];
}

/** A version as it is proposed to the server. */
export interface Change extends Metadata, Content {
  path: TreePath;
}

/** Equal for two versions of a path exactly when restoring them gives the same result. */
export function fingerprint(metadata: Metadata, etag: string | undefined): string {
  if (metadata.kind === "deleted") return "deleted";
  const { kind, mtime, mode, uid, gid, link, unstable, target } = metadata;
  return [kind, mtime, mode, uid, gid, link, unstable ? 1 : 0, etag, target].join(":");
}
