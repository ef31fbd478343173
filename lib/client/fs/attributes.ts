/** Extended attributes on Linux and macOS, among which Linux keeps ACLs. No call follows a symlink. */
import { Buffer } from "node:buffer";
import type { AclEntry } from "../../core/acl.ts";
import { systemCode } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { nameFromBytes } from "../../core/raw_names.ts";
import { callLibc, callLibSystem, cPath, libcIfAny, quickPath } from "./libc.ts";

export const ACL_NAMES = ["system.posix_acl_access", "system.posix_acl_default"];

/** From getxattr(2) on macOS. */
const XATTR_NOFOLLOW = 1;
/** Linux allows no longer list or value. */
const buffer = Buffer.from(new ArrayBuffer(64 * KiB));

const isMac = (): boolean => Deno.build.os === "darwin";

/** In order. Empty where the system or the file system has none. */
export function listAttributes(path: string): string[] {
  if (!isMac() && !libcIfAny()) return [];
  const name = quickPath(path) ?? cPath(path);
  const list = (size: bigint): number =>
    isMac()
      ? callLibSystem((lib) => lib.listxattr(name, size ? buffer : null, size, XATTR_NOFOLLOW))
      : callLibc((lib) => lib.llistxattr(name, size ? buffer : null, size));
  try {
    // Most have none, and for the size alone the system needs no buffer of its own.
    const length = list(0n) && list(BigInt(buffer.length));
    const names: string[] = [];
    for (let at = 0, end; at < length; at = end + 1) {
      names.push(nameFromBytes(buffer.subarray(at, end = buffer.indexOf(0, at))));
    }
    return names.sort();
  } catch (error) {
    const isUnsupported = ["ENOTSUP", "EOPNOTSUPP", "ENOSYS"].includes(systemCode(error) ?? "");
    if (isUnsupported || (isMac() && /os error 45\)/.test(String(error)))) return [];
    throw error;
  }
}

/** Nothing if it is longer than 64 KiB, as a resource fork may be. */
export function getAttribute(path: string, attribute: string): Buffer | undefined {
  const [place, name, size] = [cPath(path), cPath(attribute), BigInt(buffer.length)];
  const getOnMac = (into: Uint8Array<ArrayBuffer> | null): number =>
    callLibSystem((lib) => lib.getxattr(place, name, into, into ? size : 0n, 0, XATTR_NOFOLLOW));
  // A resource fork would be cut short without an error.
  if (isMac() && getOnMac(null) > buffer.length) return undefined;
  const length = isMac()
    ? getOnMac(buffer)
    : callLibc((lib) => lib.lgetxattr(place, name, buffer, size));
  return Buffer.from(buffer.subarray(0, length));
}

export function setAttribute(path: string, attribute: string, bytes: Uint8Array): void {
  const [place, name, size] = [cPath(path), cPath(attribute), BigInt(bytes.length)];
  const value = new Uint8Array(bytes);
  if (isMac()) callLibSystem((lib) => lib.setxattr(place, name, value, size, 0, XATTR_NOFOLLOW));
  else if (libcIfAny()) callLibc((lib) => lib.lsetxattr(place, name, value, size, 0));
  else throw new Error("this system has none");
}

export function removeAttribute(path: string, attribute: string): void {
  const [place, name] = [cPath(path), cPath(attribute)];
  if (isMac()) callLibSystem((lib) => lib.removexattr(place, name, XATTR_NOFOLLOW));
  else callLibc((lib) => lib.lremovexattr(place, name));
}

/** Whether it can give a program or a user rights, as capabilities and security labels do. */
export function isPrivileged(name: string): boolean {
  return /^(security|trusted|system)\.|^com\.apple\.(macl|provenance|rootless|system\.)/.test(name);
}

/** From linux/posix_acl_xattr.h: a version, then for each entry a tag, permissions and an id. */
const ACL = { version: 2, headerBytes: 4, entryBytes: 8, noId: 0xFFFF_FFFF };
/** Each tag's bit is its place here, and Linux wants the entries in this order. */
const TAGS = ["user", "named user", "group", "named group", "mask", "other"];

export function decodeAcl(bytes: Buffer, isDefault: boolean): AclEntry[] {
  const entries: AclEntry[] = [];
  for (let at = ACL.headerBytes; at + ACL.entryBytes <= bytes.length; at += ACL.entryBytes) {
    const [tag, named] = TAGS[Math.log2(bytes.readUInt16LE(at))].split(" ").reverse();
    const id = named ? bytes.readUInt32LE(at + 4) : undefined;
    entries.push({ isDefault, tag: tag as AclEntry["tag"], id, bits: bytes.readUInt16LE(at + 2) });
  }
  return entries;
}

export function encodeAcl(entries: AclEntry[]): Buffer {
  const placeOf = ({ tag, id }: AclEntry): number =>
    TAGS.indexOf(id === undefined ? tag : `named ${tag}`);
  const bytes = Buffer.alloc(ACL.headerBytes + entries.length * ACL.entryBytes);
  let at = bytes.writeUInt32LE(ACL.version);
  for (const entry of entries.toSorted((a, b) => placeOf(a) - placeOf(b) || a.id! - b.id!)) {
    at = bytes.writeUInt16LE(1 << placeOf(entry), at);
    at = bytes.writeUInt16LE(entry.bits, at);
    at = bytes.writeUInt32LE(entry.id ?? ACL.noId, at);
  }
  return bytes;
}
