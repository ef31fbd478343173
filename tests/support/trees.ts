/** Compares folders without any of Larder's own code. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { join } from "node:path";

export interface Described {
  kind: "file" | "directory" | "symlink" | "other";
  /** The twelve permission bits. */
  mode: number;
  /** Milliseconds since 1970. */
  mtime: number;
  /** The SHA-256 of a file's content. */
  hash?: string;
  target?: string;
}

const buffer = new Uint8Array(1024 * 1024);

function hashOf(path: string): string {
  using file = Deno.openSync(path);
  const hash = createHash("sha256");
  for (let count; (count = file.readSync(buffer)) !== null;) hash.update(buffer.subarray(0, count));
  return hash.digest("hex");
}

function describe(path: string): Described {
  const stat = Deno.lstatSync(path);
  const common = { mode: stat.mode! & 0o7777, mtime: stat.mtime!.getTime() };
  if (stat.isFile) return { kind: "file", ...common, hash: hashOf(path) };
  if (stat.isSymlink) return { kind: "symlink", ...common, target: Deno.readLinkSync(path) };
  return { kind: stat.isDirectory ? "directory" : "other", ...common };
}

/** Everything below a directory, by relative path. Names must be UTF-8. */
export function describeTree(directory: string): Record<string, Described> {
  const found: [string, Described][] = [];
  const visit = (prefix: string): void => {
    const names = Array.from(Deno.readDirSync(join(directory, prefix)), ({ name }) => name);
    for (const name of names.sort()) {
      const described = describe(join(directory, prefix + name));
      found.push([prefix + name, described]);
      if (described.kind === "directory") visit(`${prefix}${name}/`);
    }
  };
  visit("");
  return Object.fromEntries(found);
}

/** Each side is a directory, or a description taken earlier. */
export function assertSameTree(
  actual: string | Record<string, Described>,
  expected: string | Record<string, Described>,
): void {
  const [left, right] = [actual, expected]
    .map((side) => typeof side === "string" ? describeTree(side) : side);
  assert.deepEqual(left, right);
}

/** The groups of paths below a directory that are names of one file. */
export function hardLinksIn(directory: string): string[][] {
  const files = Object.entries(describeTree(directory))
    .filter(([, { kind }]) => kind === "file")
    .map(([path]) => path);
  const byInode = Map.groupBy(files, (path) => Deno.lstatSync(join(directory, path)).ino);
  return [...byInode.values()].filter((paths) => paths.length > 1);
}

/** Compares with `find` and `diff`, to which a name is bytes. Times count in whole seconds. */
export function assertSameRawTree(actual: string, expected: string): void {
  const list = (cwd: string) =>
    execFileSync("find", [".", "-mindepth", "1", "-printf", "%p %y %m %Ts %n %l\\0"], { cwd })
      .toString("latin1").split("\0").sort();
  assert.deepEqual(list(actual), list(expected));
  execFileSync("diff", ["-r", "--no-dereference", actual, expected]);
}
