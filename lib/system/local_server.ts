/** How a client finds a server that the same user runs on the same machine. */
import { dirname, join } from "node:path";
import process from "node:process";
import { defaultDataDirectory, defaultStateDirectory } from "./user_folders.ts";

export const ADMIN_TOKEN_FILE = "admin-token";
export const TLS_FILES = { certificate: "tls-cert.pem", key: "tls-key.pem" };
/** Names a data directory and its format. */
export const STORE_FILE = "larder-store.json";

export interface LocalServer {
  url: string;
  data: string;
  /** Over HTTPS: the PEM text of the certificates with which to trust the server. */
  ca?: string;
}

interface Announcement extends LocalServer {
  format: 1;
  pid: number;
  since: number;
}

function announcements(): string {
  return join(dirname(defaultStateDirectory()), "servers");
}

/** Notes a running server for its user's clients, until the result is disposed. */
export function announce(server: LocalServer): Disposable {
  const file = join(announcements(), `${new URL(server.url).port}.json`);
  const announcement: Announcement = { format: 1, ...server, pid: Deno.pid, since: Date.now() };
  // A service account may have no home to write to. Its clients are given an address anyway.
  attempt(() => {
    Deno.mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
    Deno.writeTextFileSync(file, JSON.stringify(announcement), { mode: 0o600 });
  });
  return { [Symbol.dispose]: () => attempt(() => Deno.removeSync(file)) };
}

/** The running servers: the one on the default data directory first, then the longest running. */
export function localServers(): LocalServer[] {
  const rank = (each: Announcement): number =>
    each.data === defaultDataDirectory() ? 0 : each.since;
  return (attempt(() => [...Deno.readDirSync(announcements())]) ?? [])
    .flatMap(({ name }) => attempt(() => readIfRunning(join(announcements(), name))) ?? [])
    .sort((a, b) => rank(a) - rank(b));
}

function readIfRunning(file: string): Announcement {
  const announcement: Announcement = JSON.parse(Deno.readTextFileSync(file));
  // Signal 0 sends nothing. It throws if a killed server left the file behind.
  process.kill(announcement.pid, 0);
  return announcement;
}

function attempt<Result>(work: () => Result): Result | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
