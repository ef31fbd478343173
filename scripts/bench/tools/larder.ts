import { join } from "node:path";
import { RELEASE } from "../../../lib/core/release.ts";
import { type Invocation, run, type Sample, Service, timed } from "../processes.ts";
import type { Repository, Tool } from "./tool.ts";

const PROJECT = join(import.meta.dirname!, "../../..");
/** Where the source appears in the tree. */
export const REMOTE = "bench";

function script(name: string, args: string[]): string[] {
  return [Deno.execPath(), "run", "-A", join(PROJECT, name), ...args];
}

/** A server on a data directory of its own, and the means to run its clients. */
export class LarderRepository implements Repository {
  readonly server: Service;
  readonly #env: Record<string, string>;

  static async open(folder: string, serverFlags: string[] = []): Promise<LarderRepository> {
    const repository = new LarderRepository(folder, serverFlags);
    repository.#env.LARDER_SERVER = await repository.server.url();
    return repository;
  }

  private constructor(folder: string, serverFlags: string[]) {
    const token = crypto.randomUUID();
    // With its own state folder, the user's real clients never find this server.
    const folders = { XDG_STATE_HOME: folder, XDG_DATA_HOME: folder, XDG_CONFIG_HOME: folder };
    this.#env = { ...folders, LARDER_TOKEN: token };
    this.server = new Service({
      command: script("server.ts", ["--data", join(folder, "data"), "--port", "0", ...serverFlags]),
      env: { ...folders, LARDER_ADMIN_TOKEN: token },
    });
  }

  client(...args: string[]): Invocation {
    return { command: script("client.ts", args), env: this.#env };
  }

  fetch(
    path: string,
    extra: Record<string, string> = {},
    init: RequestInit = {},
  ): Promise<Response> {
    const headers = { ...extra, authorization: `Bearer ${this.#env.LARDER_TOKEN}` };
    return fetch(this.#env.LARDER_SERVER + path, { ...init, headers });
  }

  backUp(source: string): Promise<Sample> {
    return timed(this.client("sync", source, "--as", REMOTE, "--once"), this.server);
  }

  restore(target: string): Promise<Sample> {
    return timed(this.client("restore", REMOTE, target), this.server);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.server[Symbol.asyncDispose]();
  }
}

export const larder: Tool = {
  name: "Larder",
  async describe(): Promise<string> {
    // Fills Deno's cache of compiled modules, which no measured run should pay for.
    await run({ command: [Deno.execPath(), "cache", "server.ts", "client.ts"], cwd: PROJECT });
    return `Larder ${RELEASE} on Deno ${Deno.version.deno}, over loopback. ` +
      "It does not encrypt, and compresses later.";
  },
  open: (folder) => LarderRepository.open(folder),
};
