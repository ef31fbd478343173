/** What is backed up. Each is made once for all scenarios, and goes when the benchmark ends. */
import { randomFillSync } from "node:crypto";
import { join } from "node:path";
import { GiB, MiB, SECOND } from "../../lib/core/limits.ts";
import { counted } from "../../lib/core/text.ts";
import { pause } from "../../lib/core/scheduling.ts";
import { formatSize } from "../../lib/core/units.ts";
import { writeAll } from "../../lib/system/program.ts";
import { temporaryFolder } from "./folders.ts";
import { failure, run } from "./processes.ts";

export interface Source {
  path: string;
  label: string;
}

const TREE_FILES = 50_000;
/** Copied in this order until there are enough files. */
const SYSTEM_FOLDERS = ["/usr/include", "/usr/share", "/usr/lib"];
const FILES_PER_DIRECTORY = 500;

const made = new Map<string, Promise<Source>>();

function once(key: string, fill: (path: string) => string | Promise<string>): Promise<Source> {
  const make = async (): Promise<Source> => {
    const { path } = temporaryFolder();
    const label = await fill(path);
    // Larder reads a file again that had only just changed, and Borg a folder's newest file.
    // Neither is what a pass with nothing changed is meant to show.
    await pause(2 * SECOND);
    Deno.writeTextFileSync(join(path, "newest"), "");
    return { path, label };
  };
  if (!made.has(key)) made.set(key, make());
  return made.get(key)!;
}

/** Real files from `/usr`. In a quick run, only the first of the folders. */
export function systemTree(quick: boolean): Promise<Source> {
  return once("tree", async (path) => {
    for (const folder of SYSTEM_FOLDERS) {
      await run({ command: ["cp", "-a", "--no-preserve=links", folder, path] });
      const listing = await run({ command: ["find", path, "-type", "f", "-printf", "%s\n"] });
      const sizes = listing.trim().split("\n").map(Number);
      const bytes = formatSize(sizes.reduce((sum, size) => sum + size, 0));
      if (quick || sizes.length >= TREE_FILES) {
        return `tree (${counted(sizes.length, "file")}, ${bytes})`;
      }
    }
    throw failure(`/usr holds fewer than ${counted(TREE_FILES, "file")}.`);
  });
}

export function writeRandomFile(path: string, bytes: number): void {
  using file = Deno.createSync(path);
  const piece = new Uint8Array(MiB);
  for (let left = bytes; left > 0; left -= MiB) {
    writeAll(file, randomFillSync(piece).subarray(0, left));
  }
}

/** A folder with the file `random`, in which nothing compresses or repeats. */
export function randomFile(quick: boolean): Promise<Source> {
  return once("random", (path) => {
    const bytes = quick ? 256 * MiB : 2 * GiB;
    writeRandomFile(join(path, "random"), bytes);
    return `${formatSize(bytes)} random file`;
  });
}

/** Files of about 100 bytes, no two alike. */
export function writeSmallFiles(path: string, count: number): void {
  for (let i = 0; i < count; i++) {
    const directory = join(path, `folder-${Math.floor(i / FILES_PER_DIRECTORY)}`);
    if (i % FILES_PER_DIRECTORY === 0) Deno.mkdirSync(directory, { recursive: true });
    Deno.writeTextFileSync(join(directory, `file-${i}.txt`), `${crypto.randomUUID()}\n`.repeat(3));
  }
}

export function smallFiles(count: number): Promise<Source> {
  return once(`${count} small`, (path) => {
    writeSmallFiles(path, count);
    return counted(count, "file");
  });
}
