import { Buffer } from "node:buffer";
import { LarderError } from "./errors.ts";
import { MAX_NAME_BYTES, MAX_PATH_BYTES, MAX_PATH_DEPTH } from "./limits.ts";
import { hasRawBytes, nameFromBytes, rawByteOf } from "./raw_names.ts";
import { quoted } from "./text.ts";

/** Names joined by `/`, none of them empty, `.` or `..`. The root is the empty string. */
export type TreePath = string & { readonly brand: "TreePath" };

export const ROOT = "" as TreePath;

/** Why the text is no path in the tree, or nothing if it is one. */
export function pathProblem(text: string): string | undefined {
  if (text === "") return undefined;
  if (text.includes("\0")) return "it holds a NUL character";
  if (!text.isWellFormed()) return "it is not valid Unicode";
  const names = text.split("/");
  if (names.length > MAX_PATH_DEPTH) return `it is deeper than the limit of ${MAX_PATH_DEPTH}`;
  if (isLongerThan(text, MAX_PATH_BYTES)) {
    return `it is longer than the limit of ${MAX_PATH_BYTES} bytes`;
  }
  for (const name of names) {
    if (name === "") return "it holds an empty name";
    if (name === "." || name === "..") return `it holds the name "${name}"`;
    if (isLongerThan(name, MAX_NAME_BYTES)) {
      return `one name is longer than the limit of ${MAX_NAME_BYTES} bytes`;
    }
  }
  return undefined;
}

function isLongerThan(text: string, bytes: number): boolean {
  return text.length * 3 > bytes && Buffer.byteLength(text) > bytes;
}

/** Checks a path exactly as a program sent it. */
export function parseTreePath(text: string): TreePath {
  const problem = pathProblem(text);
  if (problem === undefined) return text as TreePath;
  throw new LarderError(
    "bad-path",
    `The path ${quoted(text.slice(0, 200))} is not allowed: ${problem}.`,
    "Give a path from the root of the tree, such as laptop/Documents.",
  );
}

/** Checks a path as a person types it, where slashes may lead, trail or repeat. */
export function parseTypedPath(text: string): TreePath {
  return parseTreePath(text.split("/").filter((name) => name !== "").join("/"));
}

export function joinPath<Path extends string>(directory: Path, name: string): Path {
  return (directory === "" ? name : name === "" ? directory : `${directory}/${name}`) as Path;
}

export function parentOf<Path extends string>(path: Path): Path {
  return path.slice(0, Math.max(path.lastIndexOf("/"), 0)) as Path;
}

/** From the root down. */
export function directoriesAbove(path: string): string[] {
  return path === "" ? [] : [...directoriesAbove(parentOf(path)), parentOf(path)];
}

export function nameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

/** Whether the path is the directory itself or lies anywhere below it. */
export function isWithin(path: string, directory: string): boolean {
  return directory === "" ||
    (path.startsWith(directory) &&
      (path.length === directory.length || path[directory.length] === "/"));
}

/** The part of a path below a directory that holds it. */
export function relativeTo(directory: string, path: string): string {
  return directory === "" ? path : path.slice(directory.length + 1);
}

/** Percent-encodes a path for a URL. A name that is not UTF-8 appears as its own bytes. */
export function encodePath(path: string): string {
  const encode = (name: string): string => {
    if (!hasRawBytes(name)) return encodeURIComponent(name);
    return [...name].map((character) => {
      const byte = rawByteOf(character);
      return byte ? `%${byte.toString(16).toUpperCase()}` : encodeURIComponent(character);
    }).join("");
  };
  return path.split("/").map(encode).join("/");
}

/** The one place where a path from a URL is decoded. */
export function decodePath(encoded: string): TreePath {
  const bytes = Buffer.from(encoded).toString("latin1").replace(
    /%([0-9a-f]{2})/gi,
    (_, hex) => String.fromCharCode(parseInt(hex, 16)),
  );
  return parseTypedPath(nameFromBytes(Buffer.from(bytes, "latin1")));
}

/** Refuses a text that cannot be part of a name. */
export function requireNamePart(text: string): void {
  if (text === "" || text.length > MAX_NAME_BYTES) {
    throw new LarderError(
      "bad-request",
      `The text to find is ${text === "" ? "empty" : "longer than any name"}.`,
      "Give a part of a name.",
    );
  }
  if (text.includes("/") || text.includes("\0")) {
    throw new LarderError(
      "bad-request",
      "The text to find has a slash or a NUL, which no name has.",
      "Give a part of one name, without the directories above it.",
    );
  }
}
