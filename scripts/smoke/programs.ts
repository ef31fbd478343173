/** Runs the two commands that are under test. */
import { equal, ok } from "node:assert/strict";
import { join } from "node:path";
import { SECOND } from "../../lib/core/limits.ts";
import { pause } from "../../lib/core/scheduling.ts";

const TIMEOUT_MS = 120 * SECOND;

export async function until<Value>(
  what: string,
  look: () => Value | Promise<Value>,
): Promise<NonNullable<Value>> {
  for (const deadline = Date.now() + TIMEOUT_MS; Date.now() < deadline; await pause(100)) {
    const value = await look();
    if (value) return value;
  }
  throw new Error(`Gave up waiting for ${what}.`);
}

/** A program that runs until it is stopped. Disposing of it kills it. */
export class Background implements AsyncDisposable {
  readonly #child: Deno.ChildProcess;
  readonly #ended: Promise<Deno.CommandStatus>;
  #output = "";
  #hasEnded = false;

  constructor(command: Deno.Command) {
    this.#child = command.spawn();
    this.#ended = this.#child.status.finally(() => this.#hasEnded = true);
    this.#child.stdout.pipeThrough(new TextDecoderStream())
      .pipeTo(new WritableStream({ write: (text) => void (this.#output += text) }));
  }

  waitFor(pattern: RegExp): Promise<RegExpExecArray> {
    return until(String(pattern), () => {
      ok(!this.#hasEnded, `The program ended before it printed ${pattern}.`);
      return pattern.exec(this.#output);
    });
  }

  async stop(): Promise<void> {
    await this[Symbol.asyncDispose]();
    // Windows has no signal that asks a process to end.
    if (Deno.build.os !== "windows") equal((await this.#ended).code, 0, "It did not stop cleanly.");
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#hasEnded) this.#child.kill("SIGTERM");
    await this.#ended;
  }
}

/** Both programs, with all their files in one scratch folder. */
export class Programs {
  readonly data: string;
  readonly #token = crypto.randomUUID();
  #url = "";

  /** Each command is a program and the arguments that come before Larder's own. */
  constructor(
    private readonly commands: { server: string[]; client: string[] },
    private readonly scratch: string,
  ) {
    this.data = join(scratch, "data");
  }

  #command(which: "server" | "client", args: string[]): Deno.Command {
    const [program, ...first] = this.commands[which];
    const env = {
      XDG_STATE_HOME: this.scratch,
      LOCALAPPDATA: this.scratch,
      LARDER_STATE: join(this.scratch, "state"),
      LARDER_DATA: this.data,
      LARDER_ADMIN_TOKEN: this.#token,
      LARDER_TOKEN: this.#token,
      LARDER_SERVER: this.#url,
    };
    const streams = { stdin: "null", stdout: "piped", stderr: "inherit" } as const;
    return new Deno.Command(program, { args: [...first, ...args], env, ...streams });
  }

  start(which: "server" | "client", ...args: string[]): Background {
    return new Background(this.#command(which, args));
  }

  async startServer(): Promise<Background> {
    await using starting = new AsyncDisposableStack();
    const server = starting.use(this.start("server", "--port", "0", "--cold-after", "1s"));
    [, this.#url] = await server.waitFor(/Listening on (\S+)\s/);
    starting.move();
    return server;
  }

  /** Gives the output of a command that ends by itself. */
  async run(which: "server" | "client", args: string[], expected = 0): Promise<string> {
    const { code, stdout } = await this.#command(which, args).output();
    equal(code, expected, `\`${args.join(" ")}\` ended with status ${code}, not ${expected}.`);
    return new TextDecoder().decode(stdout);
  }

  client(...args: string[]): Promise<string> {
    return this.run("client", args);
  }

  async request(
    path: string,
    init: RequestInit & { headers?: Record<string, string> } = {},
  ): Promise<{ status: number; headers: Headers; body: Uint8Array }> {
    const headers = { authorization: `Bearer ${this.#token}`, ...init.headers };
    const response = await fetch(new URL(path, this.#url), { ...init, headers });
    return { status: response.status, headers: response.headers, body: await response.bytes() };
  }
}
