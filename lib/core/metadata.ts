import type { GenericSchema, OptionalSchema } from "valibot";
import type { ChunkId } from "./chunks.ts";
import { MAX_ATTRIBUTE_BYTES, MAX_NAME_BYTES, MAX_PATH_BYTES, MAX_PATH_DEPTH } from "./limits.ts";
import type { TreePath } from "./paths.ts";

export const KINDS = ["file", "directory", "symlink", "deleted"] as const;
export type Kind = typeof KINDS[number];

export type Tier = "hot" | "cold";

export interface Attribute {
  type: "integer" | "text" | "flag";
  /** The largest integer, or the longest text, that a client may send. */
  max: number;
  /** The kinds of version that keep it. */
  kinds: Kind[];
}

const EXISTING: Kind[] = ["file", "directory", "symlink"];

/**
 * The optional metadata of a version. The API, the journal, the catalog's columns, listings and the
 * comparison of versions all follow from this table. A new row needs only the client's code that
 * reads the value from a file, and the code that puts it back.
 */
export const ATTRIBUTES = {
  /** The twelve permission bits. Absent where the source has none: Windows, and uploads. */
  mode: { type: "integer", max: 0o7777, kinds: EXISTING },
  uid: { type: "integer", max: 2 ** 32 - 1, kinds: EXISTING },
  gid: { type: "integer", max: 2 ** 32 - 1, kinds: EXISTING },
  /** Where a symlink points. */
  target: { type: "text", max: MAX_PATH_BYTES, kinds: ["symlink"] },
  /** The same in all hard links to one file. */
  link: { type: "text", max: MAX_NAME_BYTES, kinds: ["file", "symlink"] },
  /** The file changed while it was read, so the content may mix two states. */
  unstable: { type: "flag", max: 1, kinds: ["file"] },
  /** The nanoseconds within the second of `mtime`. Absent where the client could not read them. */
  nanos: { type: "integer", max: 999_999_999, kinds: EXISTING },
  /** What `uid` and `gid` were called on that computer. */
  userName: { type: "text", max: MAX_NAME_BYTES, kinds: EXISTING },
  groupName: { type: "text", max: MAX_NAME_BYTES, kinds: EXISTING },
  /** Extended attributes other than ACLs: a JSON object of names, in order, and values in base64. */
  xattrs: { type: "text", max: MAX_ATTRIBUTE_BYTES, kinds: EXISTING },
  /** POSIX ACLs, in the form of `acl.ts`. */
  acl: { type: "text", max: MAX_ATTRIBUTE_BYTES, kinds: ["file", "directory"] },
  /** A file system was mounted here. For a synced folder itself, the depth of the one it lay on. */
  mount: { type: "integer", max: MAX_PATH_DEPTH, kinds: ["directory"] },
  /** It came of an exclusion or of a restore in place, says the client. See the mass-change guard. */
  intended: { type: "flag", max: 1, kinds: [...KINDS] },
} satisfies Record<string, Attribute>;

type AttributeName = keyof typeof ATTRIBUTES;
type Values = { integer: number; text: string; flag: boolean };
export type Attributes = { [Name in AttributeName]?: Values[typeof ATTRIBUTES[Name]["type"]] };

export const ATTRIBUTE_NAMES = Object.keys(ATTRIBUTES) as AttributeName[];

export const TEXT_ATTRIBUTES = ATTRIBUTE_NAMES.filter((name) => ATTRIBUTES[name].type === "text");

/** The part of a version that may be long. */
export function attributeBytes({ xattrs, acl }: Attributes): number {
  return (xattrs?.length ?? 0) + (acl?.length ?? 0);
}

/** What a version says about a path, apart from its content. */
export interface Metadata extends Attributes {
  kind: Kind;
  /** Milliseconds since 1970. May be negative. */
  mtime: number;
}

/** Copies the metadata out of a larger object or a database's row, without what is unset. */
export function pickMetadata(
  from: Pick<Metadata, "kind" | "mtime"> & { [Name in AttributeName]?: unknown },
): Metadata {
  const metadata: Metadata & Record<string, unknown> = { kind: from.kind, mtime: from.mtime };
  for (const name of ATTRIBUTE_NAMES) {
    const { type, kinds }: Attribute = ATTRIBUTES[name];
    const value = type === "flag" ? Boolean(from[name]) || undefined : from[name] ?? undefined;
    if (value !== undefined && kinds.includes(from.kind)) metadata[name as string] = value;
  }
  return metadata;
}

type AttributeSchemas = {
  [Name in AttributeName]: OptionalSchema<GenericSchema<NonNullable<Attributes[Name]>>, undefined>;
};

/** The entries of an object's schema. The caller makes each, so a client loads no schema library. */
export function attributeSchemas(optional: (each: Attribute) => GenericSchema): AttributeSchemas {
  const entries = ATTRIBUTE_NAMES.map((name) => [name, optional(ATTRIBUTES[name])]);
  return Object.fromEntries(entries);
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

/** Clients keep fingerprints, so these have fixed places. Any other is appended where it is set. */
const PLACED_IN_FINGERPRINT = ["mode", "uid", "gid", "link", "unstable", "target"];
const APPENDED = ATTRIBUTE_NAMES.filter((name) =>
  !PLACED_IN_FINGERPRINT.includes(name) && name !== "intended"
);

/** Equal for two versions of a path exactly when restoring them gives the same result. */
export function fingerprint(metadata: Metadata, etag: string | undefined): string {
  if (metadata.kind === "deleted") return "deleted";
  const { kind, mtime, mode, uid, gid, link, unstable, target } = metadata;
  let text = [kind, mtime, mode, uid, gid, link, unstable ? 1 : 0, etag, target].join(":");
  // Not a NUL between them, at which the runtime's SQLite would cut the text short.
  for (const name of APPENDED) {
    if ((metadata[name] ?? false) !== false) text += `\x01${name}=${metadata[name]}`;
  }
  return text;
}
