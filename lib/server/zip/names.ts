/** What entries are called in a folder's ZIP. */
import { nameOf, relativeTo, type TreePath } from "../../core/paths.ts";

/** Matches its own escaped form too, so that no two names become one. */
const BACKSLASH = /\\|%(?:25)*5C/;

/** The name of the ZIP and of the one folder at its top, which Windows must not take for a root. */
export function topFolderOf(directory: TreePath): string {
  return withoutClimbing(nameOf(directory) || "larder").replace(/^\\|(?<=^[a-z]):/i, "_");
}

export function entryName(directory: TreePath, path: TreePath): string {
  const names = path === directory ? [] : relativeTo(directory, path).split("/");
  return [topFolderOf(directory), ...names.map(withoutClimbing)].join("/");
}

/** Windows splits names at backslashes, and drops the dots and spaces that end a part. */
function withoutClimbing(name: string): string {
  const parts = name.split(BACKSLASH);
  if (parts.length === 1 || !parts.some((part) => /^\.\.[. ]*$/.test(part))) return name;
  return name.replaceAll("%", "%25").replaceAll("\\", "%5C");
}
