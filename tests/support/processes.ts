/** Real servers and clients. None of them uses the default port or another test's server. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { type Finished, Running, type RunOptions } from "./running.ts";
import type { Scratch } from "./scratch.ts";

export { type Finished, PROJECT, Running, type RunOptions } from "./running.ts";

export interface ServerOptions extends RunOptions {
  args?: string[];
  /** `data` in the scratch folder, unless given. */
  data?: string;
  port?: number;
}

/** Where a client is sent: a server, or something that stands before one. */
export interface Address {
  url: string;
  token?: string;
}

export class TestServer implements AsyncDisposable {
  url = "";
  /** The admin token. Empty if the server has none. */
  token = "";
  port: number;
  readonly data: string;
  #running?: Running;

  constructor(private readonly scratch: Scratch, private readonly options: ServerOptions) {
    this.port = options.port ?? 0;
    this.data = options.data ?? scratch.path("data");
  }

  get pid(): number {
    return this.#running!.pid;
  }

  get stdout(): string {
    return this.#running!.stdout;
  }

  get stderr(): string {
    return this.#running!.stderr;
  }

  waitFor(pattern: RegExp): Promise<RegExpMatchArray> {
    return this.#running!.waitFor(pattern);
  }

  /** A request with the admin token, unless it brings its own `Authorization`. */
  fetch(path: string, init: RequestInit = {}): Promise<Response> {
    const headers = new Headers(init.headers);
    if (this.token && !headers.has("authorization")) {
      headers.set("authorization", `Bearer ${this.token}`);
    }
    return fetch(this.url + path, { ...init, headers });
  }

  /** Sends a signal and gives the exit code. */
  stop(signal: Deno.Signal = "SIGTERM"): Promise<number> {
    return this.#running!.stop(signal);
  }

  /** Stops the server if it runs, and starts it on the same port and data. Output begins anew. */
  async restart(args = this.options.args ?? []): Promise<void> {
    await this.#running?.stop();
    const flags = ["--data", this.data, "--port", String(this.port), ...args];
    this.#running = Running.script(this.scratch, "server.ts", flags, this.options);
    try {
      const [, url, port] = await this.waitFor(/Listening on (\S+:(\d+))\S*\s/);
      this.url = url;
      this.port = Number(port);
    } catch (error) {
      await this.stop("SIGKILL");
      throw error;
    }
    const file = join(this.data, "admin-token");
    this.token = this.options.env?.LARDER_ADMIN_TOKEN ??
      (existsSync(file) ? Deno.readTextFileSync(file).trim() : "");
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.stop("SIGKILL");
  }
}

export async function startServer(scratch: Scratch, options: ServerOptions = {}) {
  const server = new TestServer(scratch, options);
  await server.restart();
  return server;
}

/** Starts `server.ts` with exactly these arguments. `LARDER_PORT` is 0 unless `env` says otherwise. */
export function spawnServer(scratch: Scratch, args: string[], options: RunOptions = {}): Running {
  const env = { LARDER_PORT: "0", ...options.env };
  return Running.script(scratch, "server.ts", args, { ...options, env });
}

/** For a run of the server that ends by itself. */
export function runServer(scratch: Scratch, args: string[], options?: RunOptions) {
  return spawnServer(scratch, args, options).finished();
}

/**
 * Starts a client of the given server. Given none, it finds one that runs in the same scratch
 * folder, and failing that is sent to a port that hangs up.
 */
export function spawnClient(
  scratch: Scratch,
  server: Address | undefined,
  args: string[],
  options: RunOptions = {},
): Running {
  const canFindServer = options.uid === undefined && hasAnnouncedServer(scratch);
  const env = {
    LARDER_SERVER: server?.url ?? (canFindServer ? undefined : deadEnd()),
    LARDER_TOKEN: server?.token || undefined,
    ...options.env,
  };
  return Running.script(scratch, "client.ts", args, { ...options, env });
}

export function runClient(
  scratch: Scratch,
  server: Address | undefined,
  args: string[],
  options?: RunOptions,
): Promise<Finished> {
  return spawnClient(scratch, server, args, options).finished();
}

function hasAnnouncedServer(scratch: Scratch): boolean {
  return [".local/state/larder", "AppData/Local/Larder"]
    .map((folder) => scratch.path("home", folder, "servers"))
    .filter((folder) => existsSync(folder))
    .flatMap((folder) => [...Deno.readDirSync(folder)].map(({ name }) => join(folder, name)))
    .some((file) => {
      try {
        return process.kill(JSON.parse(Deno.readTextFileSync(file)).pid, 0);
      } catch {
        return false;
      }
    });
}

// Opened on import, outside any test, so that no test is blamed for leaving it open.
const hangsUp = Deno.listen({ hostname: "127.0.0.1", port: 0 });
hangsUp.unref();
(async () => {
  for await (const connection of hangsUp) connection.close();
})();

/** The URL of a port that this process holds, and where every connection is closed unanswered. */
export function deadEnd(): string {
  return `http://127.0.0.1:${hangsUp.addr.port}`;
}

/** The objects of `--json` output. */
export function jsonLines<Line = Record<string, unknown>>(text: string): Line[] {
  return text.split("\n").filter((line) => line !== "").map((line) => JSON.parse(line));
}
