/** What the tests of tiers and damage need to do to a real server. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { join } from "node:path";
import type { Entry, Status } from "../../lib/core/protocol.ts";
import type { TestServer } from "../support/processes.ts";
import { seededBytes, until } from "../support/scratch.ts";
import { ruin } from "../support/store.ts";

export const MiB = 1024 * 1024;
export const COOLS_AT_ONCE = ["--cold-after", "200ms"];

/** Text that shrinks to about half, and in which no chunk repeats. */
export function seededText(seed: number | string, length: number): Uint8Array<ArrayBuffer> {
  return Buffer.from(seededBytes(seed, length / 2).toHex());
}

/** Keeps a failed comparison from printing megabytes. */
export function digest(bytes: Uint8Array): string {
  return hash("sha256", bytes);
}

/** Gives the status of the answer. */
export async function upload(server: TestServer, name: string, bytes: Uint8Array<ArrayBuffer>) {
  const body = new FormData();
  body.append("file", new Blob([bytes]), name);
  const response = await server.fetch("/upload", { method: "POST", body });
  await response.text();
  return response.status;
}

export async function assertServes(server: TestServer, path: string, bytes: Uint8Array) {
  const response = await server.fetch(`/download/${path}`);
  assert.deepEqual([response.status, digest(await response.bytes())], [200, digest(bytes)], path);
}

export async function filesOn(server: TestServer): Promise<Entry[]> {
  const { entries } = await (await server.fetch("/api/v1/entries?path=&recursive")).json();
  return entries.filter(({ kind }: Entry) => kind === "file");
}

export async function statusOf(server: TestServer): Promise<Status> {
  return await (await server.fetch("/api/v1/status")).json();
}

export function packsOf(server: TestServer, tier: "hot" | "cold"): string[] {
  const folder = join(server.data, tier);
  return Array.from(Deno.readDirSync(folder), ({ name }) => join(folder, name))
    .filter((path) => !path.endsWith(".parity"));
}

export function untilAllIsCold(server: TestServer): Promise<boolean> {
  return until(async () => {
    const isCold = (await filesOn(server)).every(({ tier }) => tier === "cold");
    return isCold && packsOf(server, "hot").length === 0;
  }, "all files to be cold");
}

/** Ruins a file at this offset, and gives the pack, which must hold the bytes as they are. */
export function damage(server: TestServer, tier: "hot" | "cold", file: Uint8Array, at: number) {
  for (const pack of packsOf(server, tier)) {
    const found = Buffer.from(Deno.readFileSync(pack)).indexOf(file.subarray(at, at + 24));
    if (found < 0) continue;
    ruin(pack, found);
    return pack;
  }
  assert.fail(`No ${tier} pack holds the bytes.`);
}
