/** What a server holds, seen through its public routes alone. */
import { hash } from "node:crypto";
import type { Entry } from "../../../lib/core/protocol.ts";
import type { TestServer } from "../../support/processes.ts";
import type { Described } from "../../support/trees.ts";

/** The entries below a directory, by relative path. */
export async function listing(server: TestServer, remote: string): Promise<Map<string, Entry>> {
  const found = new Map<string, Entry>();
  for (let after = "";;) {
    const response = await server.fetch(`/api/v1/entries?path=${remote}&recursive${after}`);
    const { entries = [], next } = await response.json();
    for (const entry of entries) found.set(entry.path.slice(remote.length + 1), entry);
    if (next === undefined) return found;
    after = `&after=${encodeURIComponent(next)}`;
  }
}

function fetchFile(server: TestServer, path: string): Promise<Response> {
  return server.fetch(`/download/${path.split("/").map(encodeURIComponent).join("/")}`);
}

/** Nothing if the server has no such file. */
export async function downloadText(server: TestServer, path: string): Promise<string | undefined> {
  const response = await fetchFile(server, path);
  const text = await response.text();
  return response.ok ? text : undefined;
}

/** In the form of `describeTree`. */
export async function describeBackup(server: TestServer, remote: string) {
  const found: Record<string, Described> = {};
  for (const [name, { kind, mode, mtime, target, path }] of await listing(server, remote)) {
    found[name] = { kind: kind as Described["kind"], mode: mode!, mtime: Date.parse(mtime) };
    if (kind === "symlink") found[name].target = target;
    if (kind === "file") {
      found[name].hash = hash("sha256", await (await fetchFile(server, path)).bytes());
    }
  }
  return found;
}
