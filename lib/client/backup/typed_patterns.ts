/** Turns what is typed after `--exclude` into a gitignore pattern for one folder. */
import { lstatSync } from "node:fs";
import { isAbsolute, join, relative, sep } from "node:path";
import { userPath } from "../../system/user_folders.ts";
import { withSlashes } from "../fs/platform.ts";

/**
 * A path, as a shell completes it, comes to stand for that one place. Any other pattern stays as it
 * is, and so does a result of this. `folders` are the spellings of the folder's absolute path, and
 * `from` is where the user stood.
 */
export function patternFor(typed: string, folders: string[], from = folders[0]): string {
  const text = withSlashes(typed, Deno.build.os);
  const [, negation, path] = /^(!?)(.*)$/s.exec(text)!;
  const [folder] = folders;
  const isThere = (below: string): boolean => exists(join(folder, below));
  if (negation && !isThere(text)) return negation + patternFor(path, folders, from);
  const below = placeIn(text, folders, from);
  const trailing = text.endsWith("/") ? "/" : "";
  const anchored = (place: string): string =>
    `/${isThere(place) ? literal(place) : place}${trailing}`;
  if (/^\.\.?\/|^~\//.test(text)) {
    const own = /^\.\/+(.+?)\/*$/s.exec(text)?.[1];
    const isOwn = own !== undefined && (!below || (isThere(own) && !isThere(below)));
    return isOwn ? anchored(own) : below ? anchored(below) : text;
  }
  // With the same path inside the folder once more, it is a pattern that starts at the folder's top.
  const isPath = isAbsolute(text)
    ? !folders.some((each) => each !== "/" && isThere(each))
    : text.slice(0, -1).includes("/") && isThere(below ?? "\0") && !isThere(text);
  if (below && isPath) return anchored(below);
  const pattern = isThere(text) ? literal(text) : text;
  // These would begin a comment and a negation.
  if (!/^[#!]/.test(pattern)) return pattern;
  return (pattern.slice(0, -1).includes("/") ? "/" : "**/") + pattern;
}

/** Where in the folder a typed path leads, with `/`. Nothing if it leads elsewhere. */
export function placeIn(typed: string, folders: string[], from: string): string | undefined {
  const path = userPath(typed, from);
  return folders.map((folder) => relative(folder, path))
    .find((below) => below && !isAbsolute(below) && below.split(sep)[0] !== "..")
    ?.replaceAll(sep, "/");
}

/** Only a backslash is escaped by one, since on Windows, where no name has any, they mean `/`. */
function literal(path: string): string {
  return path.replaceAll("\\", "\\\\").replace(/\[| $/g, "[$&]");
}

function exists(path: string): boolean {
  try {
    return Boolean(lstatSync(path));
  } catch {
    return false;
  }
}
