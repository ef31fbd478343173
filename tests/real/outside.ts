/** Outside programs and big data for the tests in this folder. */
import assert from "node:assert/strict";
import { type Address, Running, spawnClient } from "../support/processes.ts";
import { type Scratch, seededBytes } from "../support/scratch.ts";

export const MiB = 1024 * 1024;
/** Gigabytes on a slow disk take minutes. */
export const LONG_PATIENCE_MS = 15 * 60_000;

async function outputOf(running: Running): Promise<string> {
  const { code, stdout, stderr } = await running.finished();
  assert.equal(code, 0, stdout + stderr);
  return stdout;
}

/** Runs a program that must be installed and must succeed, and gives its output. */
export function run(scratch: Scratch, program: string, ...args: string[]): Promise<string> {
  return outputOf(new Running(scratch, program, args, { timeoutMs: LONG_PATIENCE_MS }));
}

/** The same for the client. */
export function larder(scratch: Scratch, server: Address, ...args: string[]): Promise<string> {
  return outputOf(spawnClient(scratch, server, args, { timeoutMs: LONG_PATIENCE_MS }));
}

/** Has rsync compare content, modes, times, links, attributes, ACLs and, for root, owners. */
export async function assertIdentical(scratch: Scratch, source: string, copy: string) {
  const flags = ["-naHAXc", "--delete", "--itemize-changes", ...Deno.uid() === 0 ? [] : ["--no-g"]];
  assert.equal(await run(scratch, "rsync", ...flags, `${source}/`, `${copy}/`), "");
}

/** Writes a file in which nothing compresses or repeats, and gives its path. */
export function writeBigFile(scratch: Scratch, relative: string, mebibytes: number): string {
  const path = scratch.write(relative, "");
  for (let i = 0; i < mebibytes; i++) {
    Deno.writeFileSync(path, seededBytes(`${relative} ${i}`, MiB), { append: true });
  }
  return path;
}
