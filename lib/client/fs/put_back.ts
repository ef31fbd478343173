/** Gives a path the metadata of a version. Where that fails, nobody gets more access than they had. */
import { Buffer } from "node:buffer";
import { lchownSync, lutimesSync } from "node:fs";
import { type AclEntry, modeWithoutAcl, parseAcl } from "../../core/acl.ts";
import { causeOf } from "../../core/errors.ts";
import { SECOND } from "../../core/limits.ts";
import type { Metadata } from "../../core/metadata.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import * as attributes from "./attributes.ts";
import type { FileSystem } from "./file_system.ts";
import { AT_FDCWD, AT_SYMLINK_NOFOLLOW, callLibc, cPath, libcIfAny } from "./libc.ts";
import { readExtended } from "./metadata.ts";
import { idOfOwner, type OwnerKind } from "./owners.ts";
import { escaped, lstat, type UsablePath } from "./raw_paths.ts";
import { MODE_BITS, quickStat, type Stat, statFromInfo } from "./stat.ts";

/** Metadata as a listing gives it, with the time as text. */
export type ListedMetadata = Pick<Entry, keyof Metadata>;

export interface PutBackOptions {
  /** For another computer, where the same user has another number. */
  ownersByName?: boolean;
  privilegedAttributes?: boolean;
  /** Also removes the extended attributes that the version does not have. */
  overwrite?: boolean;
  /** It was made just now, so any ACL that it has came from its directory. */
  isNew?: boolean;
}

type Disk = Pick<FileSystem, "os" | "usablePath">;

const IS_ROOT = Deno.build.os !== "windows" && Deno.uid() === 0;
const [SET_UID, SET_GID] = [0o4000, 0o2000];

const NOT_ROOT = "without its owner, which only root may set";
const NOT_A_MEMBER = "without its group, of which you are not a member";
const WITHHELD =
  "without the attributes that can grant privilege; --privileged-attributes sets them";
/** Warnings of what is as it should be for this user and these flags. */
export const NOTES = new Set([NOT_ROOT, NOT_A_MEMBER, WITHHELD]);

/** Whether `applyMetadata` would leave it as it is. */
export function hasMetadata(
  fs: Disk,
  place: string,
  wanted: ListedMetadata,
  options: PutBackOptions,
): boolean {
  using usable = fs.usablePath(place);
  return new PutBack(fs, place, usable, wanted, options).isDone();
}

/**
 * The path must be known to be of the version's kind. Content matters more than these, so what a
 * file system refuses is given as a warning, and the rest is still set.
 */
export function applyMetadata(
  fs: Disk,
  place: string,
  wanted: ListedMetadata,
  options: PutBackOptions = {},
): string[] {
  using usable = fs.usablePath(place);
  return new PutBack(fs, place, usable, wanted, options).apply();
}

/** For a new directory, so that it hands nothing down that the backup does not have. */
export function dropInheritedAcls(fs: Disk, place: string): void {
  using usable = fs.usablePath(place);
  const path = libcPathOf(usable, place);
  for (const name of attributes.listAttributes(path)) {
    if (attributes.ACL_NAMES.includes(name)) attributes.removeAttribute(path, name);
  }
}

/** The calls that do not follow links would act on a handle itself. */
function libcPathOf({ isHandle, path }: UsablePath, place: string): string {
  return isHandle ? place : escaped(path);
}

class PutBack {
  readonly #warnings = new Set<string>();
  /** As libc takes it. */
  readonly #path: string;
  readonly #stat: Stat;
  readonly #mustNotFollow: boolean;

  constructor(
    private readonly fs: Disk,
    place: string,
    private readonly usable: UsablePath,
    private readonly wanted: ListedMetadata,
    private readonly options: PutBackOptions,
  ) {
    this.#path = libcPathOf(usable, place);
    this.#stat = quickStat(this.#path) ?? statFromInfo(lstat(this.#path), fs.os);
    this.#mustNotFollow = wanted.kind === "symlink" && !usable.isHandle;
  }

  /** Such a version was read on Linux by a client that looked for attributes. Others may lack some. */
  get #isComplete(): boolean {
    return this.wanted.nanos !== undefined;
  }

  isDone(): boolean {
    const [stat, { kind, mode, nanos, acl }] = [this.#stat, this.wanted];
    const hasTime = stat.mtime === this.#time.getTime() &&
      (stat.nanos ?? nanos) === (nanos ?? stat.nanos);
    if (!hasTime || this.fs.os === "windows") return hasTime;
    const [uid, gid] = this.#owners();
    const found = readExtended(this.#path);
    const [here, there] = [found?.xattrs, this.wanted.xattrs].map((text) => this.#settable(text));
    const encoded = (entries: AclEntry[] = []): string =>
      [false, true].map((isDefault) => attributes.encodeAcl(part(entries, isDefault)).toHex())
        .join();
    return (kind === "symlink" || mode === undefined || stat.mode === mode) &&
      (!IS_ROOT || uid === stat.uid) && gid === stat.gid &&
      [...there].every(([name, value]) => here.get(name) === value) &&
      (!this.#isComplete || here.size === there.size) &&
      (!(acl || this.#isComplete) ||
        encoded(found?.acl ? parseAcl(found.acl) : []) === encoded(this.#aclEntries()));
  }

  apply(): string[] {
    if (this.fs.os !== "windows") {
      // The owner comes first, because changing it clears the set-id bits and the capabilities.
      const [hasUser, hasGroup] = this.#setOwners();
      const present = this.#presentAttributes();
      this.#setAttributes(present);
      if (this.wanted.kind !== "symlink" && this.wanted.mode !== undefined) {
        this.#setAccess(present, hasUser, hasGroup);
      }
    }
    this.#attempt("time", () => this.#setTime());
    return [...this.#warnings];
  }

  #attempt(what: string, set: () => void): boolean {
    try {
      set();
      return true;
    } catch (error) {
      this.#warnings.add(`its ${what} could not be set: ${causeOf(error)}`);
      return false;
    }
  }

  /** Nothing for a name that this computer does not know. */
  #idOf(kind: OwnerKind, id: number, name?: string): number | undefined {
    const found = this.options.ownersByName && name ? idOfOwner(kind, name) : id;
    if (found === undefined) this.#warnings.add(`there is no ${kind} ${quoted(name!)} here`);
    return found;
  }

  #owners(): (number | undefined)[] {
    const { uid, gid, userName, groupName } = this.wanted;
    return [
      uid === undefined ? this.#stat.uid : this.#idOf("user", uid, userName),
      gid === undefined ? this.#stat.gid : this.#idOf("group", gid, groupName),
    ];
  }

  /** Gives whether it now has the right user, and the right group. */
  #setOwners(): [boolean, boolean] {
    const stat = this.#stat;
    const [uid, gid] = this.#owners();
    const to = [IS_ROOT && uid !== undefined ? uid : stat.uid!, gid ?? stat.gid!] as const;
    const chown = (): void =>
      (this.#mustNotFollow ? lchownSync : Deno.chownSync)(this.usable.path, ...to);
    if (!IS_ROOT && uid !== undefined && uid !== stat.uid) this.#warnings.add(NOT_ROOT);
    let [user, group] = [stat.uid, stat.gid];
    try {
      if (to[0] !== user || to[1] !== group) chown();
      [user, group] = to;
    } catch (error) {
      this.#warnings.add(IS_ROOT ? `its owner could not be set: ${causeOf(error)}` : NOT_A_MEMBER);
    }
    return [user === uid, group === gid];
  }

  #presentAttributes(): string[] {
    let names: string[] = [];
    const { acl, xattrs } = this.wanted;
    if (this.#isComplete || this.options.isNew || acl || xattrs) {
      this.#attempt("extended attributes", () => names = attributes.listAttributes(this.#path));
    }
    return names;
  }

  /** By name, in base64. The server is not trusted to have kept them in form. */
  #settable(text = "{}"): Map<string, string> {
    const values = new Map<string, string>();
    this.#attempt("extended attributes", () => {
      for (const [name, value] of Object.entries(JSON.parse(text))) {
        if (this.#maySet(name)) values.set(name, String(value));
        else this.#warnings.add(WITHHELD);
      }
    });
    return values;
  }

  #maySet(name: string): boolean {
    return !attributes.ACL_NAMES.includes(name) && !name.includes("\0") &&
      (this.options.privilegedAttributes === true || !attributes.isPrivileged(name));
  }

  #setAttributes(present: string[]): void {
    const { xattrs, kind } = this.wanted;
    const removes = this.options.overwrite && this.#isComplete && present.length > 0;
    if (xattrs === undefined && !removes) return;
    const values = this.#settable(xattrs);
    const mode = this.#stat.mode!;
    if (kind !== "symlink" && !(mode & 0o200) && this.wanted.mode !== undefined) {
      this.#attempt("mode", () => Deno.chmodSync(this.usable.path, mode & 0o777 | 0o200));
    }
    for (const name of removes ? present : []) {
      // The system itself gives every file some, such as its SELinux label.
      if (values.has(name) || !this.#maySet(name) || /^security\.(?!capability$)/.test(name)) {
        continue;
      }
      this.#attempt("extended attributes", () => attributes.removeAttribute(this.#path, name));
    }
    for (const [name, value] of values) {
      const bytes = Buffer.from(value, "base64");
      this.#attempt("extended attributes", () => attributes.setAttribute(this.#path, name, bytes));
    }
  }

  /** With this computer's ids. Nothing if it is out of form. */
  #aclEntries(): AclEntry[] | undefined {
    const { acl } = this.wanted;
    return (acl === undefined ? [] : parseAcl(acl))?.flatMap((entry) => {
      if (entry.id === undefined) return entry;
      const id = this.#idOf(entry.tag as OwnerKind, entry.id, entry.name);
      return id === undefined ? [] : { ...entry, id };
    });
  }

  #setAccess(present: string[], hasUser: boolean, hasGroup: boolean): void {
    const { acl, kind } = this.wanted;
    const wantedMode = this.wanted.mode! & MODE_BITS;
    const entries = this.#aclEntries();
    const access = part(entries ?? [], false);
    const narrowed = hasGroup ? wantedMode : forAnotherGroup(wantedMode, access);
    const handedDown = part(entries ?? [], true);
    const others = handedDown.find(({ tag }) => tag === "other")?.bits ?? 0;
    if (!hasGroup) forAnotherGroup(0o770 | others, handedDown);
    const hasAcl = !(acl || this.#isComplete || this.options.isNew) || this.#attempt("ACL", () => {
      if (!entries) throw new Error("it is out of form");
      for (const [at, name] of attributes.ACL_NAMES.entries()) {
        const own = at === 0 ? access : handedDown;
        if (own.length > 0) attributes.setAttribute(this.#path, name, attributes.encodeAcl(own));
        // It came from the directory, and would let in whoever that names.
        else if (present.includes(name)) attributes.removeAttribute(this.#path, name);
      }
    });
    let mode = hasAcl ? narrowed : modeWithoutAcl(narrowed, acl);
    if (!hasAcl && !hasGroup) mode = forAnotherGroup(mode, []);
    if (!hasAcl && present.includes(attributes.ACL_NAMES[0])) mode &= ~0o070;
    // Under another owner, these bits would hand out that one's rights.
    if (kind === "file") mode &= ~((hasUser ? 0 : SET_UID) | (hasGroup ? 0 : SET_GID));
    if (mode !== wantedMode) {
      this.#warnings.add("its mode was narrowed, so that nobody gains access");
    }
    this.#attempt("mode", () => Deno.chmodSync(this.usable.path, mode));
  }

  get #time(): Date {
    const ms = Date.parse(this.wanted.mtime);
    // The runtime can give a symlink only whole seconds before 1970.
    const isRounded = this.wanted.kind === "symlink" && ms < 0 && !this.#setsNanos;
    return new Date(isRounded ? Math.floor(ms / SECOND) * SECOND : ms);
  }

  get #setsNanos(): boolean {
    return this.wanted.nanos !== undefined && this.fs.os === "linux" && libcIfAny() !== undefined;
  }

  #setTime(): void {
    const [time, { nanos = 0 }] = [this.#time, this.wanted];
    if (!this.#setsNanos) {
      return (this.#mustNotFollow ? lutimesSync : Deno.utimeSync)(this.usable.path, time, time);
    }
    const moment = [Math.round((time.getTime() - nanos / 1e6) / SECOND), nanos].map(BigInt);
    const times = BigInt64Array.of(...moment, ...moment);
    callLibc((libc) => libc.utimensat(AT_FDCWD, cPath(this.#path), times, AT_SYMLINK_NOFOLLOW));
  }
}

function part(entries: AclEntry[], isDefault: boolean): AclEntry[] {
  return entries.filter((entry) => entry.isDefault === isDefault);
}

/**
 * The members of the new group may have been others, and those of the old one are others now, so
 * both get only what both had. It narrows the entries of the ACL too.
 */
function forAnotherGroup(mode: number, acl: AclEntry[]): number {
  const own = acl.find(({ tag, id }) => tag === "group" && id === undefined);
  const shared = (own?.bits ?? 7) & mode >> 3 & mode & 7;
  if (!own) return mode & ~0o077 | shared << 3 | shared;
  own.bits = acl.filter(({ tag }) => tag === "group").reduce((all, { bits }) => all & bits, shared);
  for (const entry of acl) if (entry.tag === "other") entry.bits = shared;
  return mode & ~0o007 | shared;
}
