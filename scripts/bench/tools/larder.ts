import { join } from "node:path";
import { API, type Status } from "../../../lib/core/protocol.ts";
import { RELEASE } from "../../../lib/core/release.ts";
import { pause } from "../../../lib/core/scheduling.ts";
import { failure, type Invocation, run, type Sample, Service, timed } from "../processes.ts";
import { LOOPBACK, type Network, type Repository, type Tool } from "./tool.ts";

const PROJECT = join(import.meta.dirname!, "../../..");
/** Where the source appears in the tree. */
export const REMOTE = "bench";

function script(name: string, args: string[]): string[] {
  return [Deno.execPath(), "run", "-A", join(PROJECT, name), ...args];
}

const PROBE_GAP_MS = 5;

/** A server on a data directory of its own, and the means to run its clients. */
export class LarderRepository implements Repository {
  readonly server: Service;
  readonly token: string = crypto.randomUUID();
  url = "";
  readonly #folders: Record<string, string>;
  readonly #data: string[];

  static async open(
    folder: string,
    serverFlags: string[] = [],
    network: Network = LOOPBACK,
  ): Promise<LarderRepository> {
    const repository = new LarderRepository(folder, serverFlags, network);
    repository.url = await repository.server.url();
    return repository;
  }

  private constructor(folder: string, serverFlags: string[], private readonly network: Network) {
    // With its own state folder, the user's real clients never find this server.
    this.#folders = { XDG_STATE_HOME: folder, XDG_DATA_HOME: folder, XDG_CONFIG_HOME: folder };
    this.#data = ["--data", join(folder, "data")];
    const flags = [...this.#data, "--host", network.host, "--port", "0", ...serverFlags];
    this.server = new Service({
      command: [...network.server, ...script("server.ts", flags)],
      env: { ...this.#folders, LARDER_ADMIN_TOKEN: this.token },
    });
  }

  client(...args: string[]): Invocation {
    const env = { ...this.#folders, LARDER_SERVER: this.url, LARDER_TOKEN: this.token };
    return { command: [...this.network.client, ...script("client.ts", args)], env };
  }

  fetch(
    path: string,
    extra: Record<string, string> = {},
    init: RequestInit = {},
  ): Promise<Response> {
    const headers = { ...extra, authorization: `Bearer ${this.token}` };
    return fetch(this.url + path, { ...init, headers });
  }

  async status(): Promise<Status> {
    return await (await this.fetch(`${API}/status`)).json();
  }

  /** Asks for a path again and again while a condition holds. Gives the 99th percentile of the waits. */
  async p99While(path: string, goesOn: () => boolean): Promise<number> {
    const waits: number[] = [];
    for (; goesOn(); await pause(PROBE_GAP_MS)) {
      const asked = performance.now();
      const response = await this.fetch(path);
      await response.bytes();
      if (!response.ok) throw failure(`${path} gave ${response.status}.`);
      waits.push(performance.now() - asked);
    }
    return waits.sort((a, b) => a - b)[Math.ceil(waits.length * 0.99) - 1];
  }

  /** Once the server has been disposed of. */
  async rebuild(): Promise<Sample> {
    const { value, client } = await timed({
      command: script("server.ts", ["rebuild", ...this.#data]),
    });
    return { value, server: client };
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
    return `Larder ${RELEASE} on Deno ${Deno.version.deno}. ` +
      "It does not encrypt, and compresses later.";
  },
  open: (folder, network) => LarderRepository.open(folder, [], network),
};
