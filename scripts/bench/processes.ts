/** Runs programs and measures them, with GNU time and Linux's /proc. */
import { join } from "node:path";
import { LarderError } from "../../lib/core/errors.ts";
import { KiB, MINUTE } from "../../lib/core/limits.ts";
import { pause } from "../../lib/core/scheduling.ts";
import { temporaryFolder } from "./folders.ts";

/** The unit of CPU time in /proc, which Linux fixes at a hundredth of a second. */
const TICK_MS = 10;
const POLL_MS = 20;
const TIMEOUT_MS = 5 * MINUTE;

export interface Usage {
  cpuMs: number;
  peakBytes: number;
}

/** One measurement, and what each process spent on it. */
export interface Sample {
  value: number;
  client?: Usage;
  server?: Usage;
}

export interface Invocation {
  command: string[];
  cwd?: string;
  env?: Record<string, string>;
}

export function failure(message: string): LarderError {
  return new LarderError("internal", message, "Mend the cause and run the benchmark again.");
}

function spawn({ command: [program, ...args], cwd, env }: Invocation): Deno.ChildProcess {
  // The user's own settings must never lead a tool to their real backups.
  const inherited = Object.entries(Deno.env.toObject())
    .filter(([name]) => !/^(LARDER|RESTIC|RCLONE|BORG)_/.test(name));
  try {
    return new Deno.Command(program, {
      args,
      cwd,
      clearEnv: true,
      env: { ...Object.fromEntries(inherited), NO_COLOR: "1", ...env },
      stdin: "null",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw error;
    throw new LarderError(
      "unavailable",
      `The benchmark needs ${program}, which is not installed.`,
      "On Debian: apt-get install borgbackup curl iproute2 nginx-light rclone restic rsync time",
    );
  }
}

/** Runs a program that must succeed, and gives its output. */
export async function run(invocation: Invocation): Promise<string> {
  const { success, stdout, stderr } = await spawn(invocation).output();
  if (success) return new TextDecoder().decode(stdout);
  const said = new TextDecoder().decode(stderr).slice(-1000);
  throw failure(`${invocation.command.join(" ")} failed: ${said}`);
}

/** Times a client from its start to its end, in milliseconds. */
export async function timed(client: Invocation, server?: Service): Promise<Sample> {
  using folder = temporaryFolder();
  const report = join(folder.path, "time");
  const command = ["time", "--format=%U %S %M", `--output=${report}`, ...client.command];
  // Otherwise this run would pay for writing out what the last one left in memory.
  await run({ command: ["sync", "--file-system", folder.path] });
  const serverUsage = server?.meter();
  const began = performance.now();
  await run({ ...client, command });
  const value = performance.now() - began;
  const [user, system, peak] = Deno.readTextFileSync(report).split(" ").map(Number);
  return {
    value,
    client: { cpuMs: (user + system) * 1000, peakBytes: peak * KiB },
    server: serverUsage?.(),
  };
}

/** A program that runs until it is disposed of: a server, or a watching client. */
export class Service implements AsyncDisposable {
  readonly #child: Deno.ChildProcess;
  readonly #ended: Promise<unknown>;
  #hasEnded = false;
  #lastOutput = "";

  constructor(invocation: Invocation) {
    this.#child = spawn(invocation);
    const { stdout, stderr, status } = this.#child;
    this.#ended = Promise.all([this.#drain(stdout), this.#drain(stderr), status])
      .then(() => this.#hasEnded = true);
  }

  async #drain(stream: ReadableStream<Uint8Array<ArrayBuffer>>): Promise<void> {
    for await (const text of stream.pipeThrough(new TextDecoderStream())) {
      this.#lastOutput = (this.#lastOutput + text).slice(-4 * KiB);
    }
  }

  /** Polls until the condition gives something truthy. Fails at once if the program ends. */
  async until<Value>(
    condition: () => Value | Promise<Value>,
    what: string,
  ): Promise<NonNullable<Value>> {
    for (const deadline = Date.now() + TIMEOUT_MS; !this.#hasEnded && Date.now() < deadline;) {
      const value = await condition();
      if (value) return value;
      await pause(POLL_MS);
    }
    throw failure(`Gave up waiting for ${what}. The last output was: ${this.#lastOutput}`);
  }

  /** The URL that a server prints once it listens. */
  url(): Promise<string> {
    return this.until(
      () => / on \[?(http:\/\/[\d.]+:\d+)\D/.exec(this.#lastOutput)?.[1],
      "a server to listen",
    );
  }

  /** Starts measuring. The result gives the usage from now until it is called. */
  meter(): () => Usage {
    const proc = `/proc/${this.#child.pid}`;
    const cpuMs = (): number => {
      const fields = Deno.readTextFileSync(`${proc}/stat`).replace(/^.*\) /s, "").split(" ");
      return (Number(fields[11]) + Number(fields[12])) * TICK_MS;
    };
    // Resets the peak to the present size.
    Deno.writeTextFileSync(`${proc}/clear_refs`, "5");
    const before = cpuMs();
    return () => ({
      cpuMs: cpuMs() - before,
      peakBytes: Number(/VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync(`${proc}/status`))![1]) * KiB,
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#hasEnded) this.#child.kill();
    await this.#ended;
  }
}
