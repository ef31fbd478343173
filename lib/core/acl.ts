/**
 * POSIX ACLs as text: entries with commas between them, such as `user:1234:rw-:bob`. That is a tag,
 * an id, the permissions, and what the id was called, percent-encoded. The entries that a directory
 * hands down begin with `default:`.
 */

export interface AclEntry {
  isDefault: boolean;
  tag: "user" | "group" | "mask" | "other";
  /** Absent for the owner, the file's own group, the mask and others. */
  id?: number;
  /** Read 4, write 2, execute 1. */
  bits: number;
  name?: string;
}

const ENTRY = /^(default:)?(user|group|mask|other):(\d{0,10}):([r-][w-][x-])(?::(.+))?$/;

export function formatAcl(entries: AclEntry[]): string {
  return entries.map(({ isDefault, tag, id, bits, name }) => {
    const letters = [..."rwx"].map((letter, at) => bits & 4 >> at ? letter : "-").join("");
    const named = name === undefined ? "" : `:${encodeURIComponent(name)}`;
    return `${isDefault ? "default:" : ""}${tag}:${id ?? ""}:${letters}${named}`;
  }).join();
}

/** Nothing if it is not in that form. */
export function parseAcl(text: string): AclEntry[] | undefined {
  try {
    return text.split(",").map((each) => {
      const [, isDefault, tag, id, letters, name] = ENTRY.exec(each)!;
      return {
        isDefault: isDefault !== undefined,
        tag: tag as AclEntry["tag"],
        id: id === "" ? undefined : Number(id),
        bits: [...letters].reduce((bits, letter) => bits << 1 | Number(letter !== "-"), 0),
        name: name && decodeURIComponent(name),
      };
    });
  } catch {
    return undefined;
  }
}

/**
 * The mode for a file that loses its ACL, under which nobody may do more than before. With an ACL,
 * the group's bits are only a mask. And whoever it named now counts among the group or the others.
 */
export function modeWithoutAcl(mode: number, acl: string | undefined): number {
  const entries = acl === undefined ? [] : parseAcl(acl)?.filter(({ isDefault }) => !isDefault);
  if (!entries) return mode & ~0o077;
  const mask = mode >> 3 & 7;
  let [group, other] = [mask, mode & 7];
  for (const { tag, id, bits } of entries) {
    if (id === undefined ? tag === "group" : tag === "user") group &= bits;
    if (id !== undefined) other &= bits & mask;
  }
  return mode & ~0o077 | group << 3 | other;
}
