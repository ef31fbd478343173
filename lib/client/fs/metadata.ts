/** The one place that takes a version's metadata from disk. `put_back.ts` is its opposite. */
import { hash } from "node:crypto";
import { Buffer } from "node:buffer";
import { formatAcl } from "../../core/acl.ts";
import { causeOf } from "../../core/errors.ts";
import { MAX_ATTRIBUTE_BYTES } from "../../core/limits.ts";
import type { Kind, Metadata } from "../../core/metadata.ts";
import { quoted } from "../../core/text.ts";
import { ACL_NAMES, decodeAcl, getAttribute, listAttributes } from "./attributes.ts";
import { nameOfOwner } from "./owners.ts";
import { ordinaryPath } from "./platform.ts";
import { readLink } from "./raw_paths.ts";
import { isHardLinked, type Stat } from "./stat.ts";

export interface LocalMetadata extends Metadata {
  /** Says which attribute is not in it, and why. The content is worth having without. */
  lacks?: string;
}

type ExtendedMetadata = Pick<LocalMetadata, "xattrs" | "acl" | "lacks">;

/**
 * `path` is absolute. Hard links get their common id only if there is a `linkScope`, which names
 * the file system in a way that outlasts a reboot, as its device number does not.
 */
export function readMetadata(
  kind: Kind,
  path: string,
  stat: Stat,
  linkScope?: string,
): LocalMetadata {
  const { mtime, nanos, mode, uid, gid } = stat;
  const userName = uid === undefined ? undefined : nameOfOwner("user", uid);
  const groupName = gid === undefined ? undefined : nameOfOwner("group", gid);
  const metadata: LocalMetadata = { kind, mtime, nanos, mode, uid, gid, userName, groupName };
  if (kind === "symlink") metadata.target = ordinaryPath(readLink(path), Deno.build.os);
  if (linkScope !== undefined && isHardLinked(stat)) {
    metadata.link = hash("sha256", `${linkScope}\0${stat.inode}`).slice(0, 32);
  }
  return Object.assign(metadata, readExtended(path));
}

/** Nothing if it has neither extended attributes nor an ACL. */
export function readExtended(path: string): ExtendedMetadata | undefined {
  let names: string[];
  try {
    names = listAttributes(path);
  } catch (error) {
    return { lacks: `its extended attributes cannot be read: ${causeOf(error)}` };
  }
  if (names.length === 0) return undefined;
  const found: ExtendedMetadata = {};
  const values: string[] = [];
  const acls: string[] = [];
  let bytes = 2;
  for (const name of names) {
    try {
      const value = getAttribute(path, name);
      const isAcl = value && ACL_NAMES.includes(name);
      const text = isAcl
        ? aclText(value, name)
        : `${JSON.stringify(name)}:"${value?.toString("base64")}"`;
      const size = Buffer.byteLength(text) + 1;
      if (!value || bytes + size > MAX_ATTRIBUTE_BYTES) throw new Error("it is too large");
      bytes += size;
      (isAcl ? acls : values).push(text);
    } catch (error) {
      found.lacks ??= `its extended attribute ${quoted(name)} is not kept: ${causeOf(error)}`;
    }
  }
  if (values.length > 0) found.xattrs = `{${values.join()}}`;
  if (acls.length > 0) found.acl = acls.join();
  return found;
}

function aclText(value: Buffer, attribute: string): string {
  return formatAcl(
    decodeAcl(value, attribute === ACL_NAMES[1]).map((entry) => {
      const { tag, id } = entry;
      return id === undefined
        ? entry
        : { ...entry, name: nameOfOwner(tag as "user" | "group", id) };
    }),
  );
}
