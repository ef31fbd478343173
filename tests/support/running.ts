/** One real process, kept away from the user's home and settings. */
import { cpSync, existsSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { PATIENCE_MS, type Scratch, until } from "./scratch.ts";

export const PROJECT = resolve(import.meta.dirname!, "../..");

export interface RunOptions {
  /** Added to the environment. `undefined` removes a variable. */
  env?: Record<string, string | undefined>;
  stdin?: string | Uint8Array<ArrayBuffer>;
  /** The scratch folder, unless given. */
  cwd?: string;
  /** Runs as this user and group, who is given a home of their own. Needs root. */
  uid?: number;
  /** Another checkout to take the script from. */
  project?: string;
  /** A module that runs before the script, by its path from this project's root. */
  preload?: string;
  /** How long to wait for output or for the end. */
  timeoutMs?: number;
}

export interface Finished {
  code: number;
  stdout: string;
  stderr: string;
}

function denoCache(): string {
  const caches = {
    darwin: join(homedir(), "Library/Caches"),
    windows: Deno.env.get("LOCALAPPDATA"),
  }[Deno.build.os as string];
  return Deno.env.get("DENO_DIR") ??
    join(Deno.env.get("XDG_CACHE_HOME") ?? caches ?? join(homedir(), ".cache"), "deno");
}

function environment(scratch: Scratch, { env, uid }: RunOptions): Record<string, string> {
  const home = scratch.mkdir(uid === undefined ? "home" : `home-${uid}`);
  if (uid !== undefined) Deno.chownSync(home, uid, uid);
  const inherited = Object.entries(Deno.env.toObject())
    .filter(([name]) => !/^(LARDER_|XDG_|AWS_|INIT_CWD$|FORCE_COLOR$)/.test(name));
  const all = {
    ...Object.fromEntries(inherited),
    HOME: home,
    USERPROFILE: home,
    LOCALAPPDATA: join(home, "AppData/Local"),
    XDG_DATA_HOME: join(home, ".local/share"),
    XDG_STATE_HOME: join(home, ".local/state"),
    XDG_CONFIG_HOME: join(home, ".config"),
    XDG_CACHE_HOME: join(home, ".cache"),
    DENO_DIR: uid === undefined ? denoCache() : scratch.path("runtime/cache"),
    DENO_NO_UPDATE_CHECK: "1",
    NO_COLOR: "1",
    ...env,
  };
  return Object.fromEntries(Object.entries(all).filter(([, value]) => value !== undefined));
}

/** Deno, its packages and the project may all lie in root's home, where no other user can look. */
function copyRuntime(scratch: Scratch): { deno: string; project: string } {
  const deno = scratch.path("runtime/deno");
  const project = scratch.path("runtime/project");
  if (existsSync(deno)) return { deno, project };
  Deno.chmodSync(scratch.path(), 0o755);
  Deno.chmodSync(scratch.mkdir("runtime/cache"), 0o777);
  const copy = (from: string, to: string) => cpSync(from, to, { recursive: true });
  copy(join(denoCache(), "npm"), scratch.path("runtime/cache/npm"));
  for (const name of ["deno.json", "deno.lock", "client.ts", "server.ts", "lib", "scripts"]) {
    if (existsSync(join(PROJECT, name))) copy(join(PROJECT, name), join(project, name));
  }
  Deno.copyFileSync(Deno.execPath(), deno);
  return { deno, project };
}

/** A process and what it has printed so far. Disposing of it kills it. */
export class Running implements AsyncDisposable {
  stdout = "";
  stderr = "";
  readonly #child: Deno.ChildProcess;
  readonly #ended: Promise<number>;
  readonly #timeoutMs: number;
  #hasEnded = false;

  /** Starts a script, given by its path from the project's root. */
  static script(scratch: Scratch, script: string, args: string[], options: RunOptions = {}) {
    const { deno, project } = options.uid === undefined
      ? { deno: Deno.execPath(), project: options.project ?? PROJECT }
      : copyRuntime(scratch);
    const run = ["run", "-A", "--config", join(project, "deno.json")];
    if (options.preload) run.push("--preload", join(PROJECT, options.preload));
    return new Running(scratch, deno, [...run, resolve(project, script), ...args], options);
  }

  constructor(scratch: Scratch, program: string, args: string[], options: RunOptions = {}) {
    const { stdin, uid, cwd = scratch.path(), timeoutMs = PATIENCE_MS } = options;
    this.#timeoutMs = timeoutMs;
    this.#child = new Deno.Command(program, {
      args,
      cwd,
      uid,
      gid: uid,
      clearEnv: true,
      env: environment(scratch, options),
      stdin: stdin === undefined ? "null" : "piped",
      stdout: "piped",
      stderr: "piped",
    }).spawn();
    this.#ended = Promise.all([
      this.#child.status,
      this.#collect("stdout"),
      this.#collect("stderr"),
      // A program may end without reading its input.
      stdin !== undefined && new Response(stdin).body!.pipeTo(this.#child.stdin).catch(() => {}),
    ]).then(([{ code }]) => {
      this.#hasEnded = true;
      return code;
    });
  }

  get pid(): number {
    return this.#child.pid;
  }

  async #collect(name: "stdout" | "stderr"): Promise<void> {
    for await (const text of this.#child[name].pipeThrough(new TextDecoderStream())) {
      this[name] += text;
    }
  }

  #failure(problem: string): Error {
    return new Error(`${problem}\nstdout:\n${this.stdout}\nstderr:\n${this.stderr.slice(-4000)}`);
  }

  /** Waits until either stream matches. Fails at once if the process ends first. */
  async waitFor(pattern: RegExp): Promise<RegExpMatchArray> {
    const find = () => this.stdout.match(pattern) ?? this.stderr.match(pattern);
    await until(() => find() || this.#hasEnded, "output", this.#timeoutMs).catch(() => {});
    const found = find();
    if (found) return found;
    throw this.#failure(`The process ${this.#hasEnded ? "ended" : "hangs"} without ${pattern}.`);
  }

  /** Waits for the process to end by itself. */
  async finished(): Promise<Finished> {
    let hung = false;
    const timer = setTimeout(() => {
      hung = true;
      this.signal("SIGKILL");
    }, this.#timeoutMs);
    const code = await this.#ended;
    clearTimeout(timer);
    if (hung) throw this.#failure("The process did not end.");
    return { code, stdout: this.stdout, stderr: this.stderr };
  }

  signal(signal: Deno.Signal): void {
    try {
      this.#child.kill(signal);
    } catch { /* It has ended already. */ }
  }

  /** Sends a signal and gives the exit code. */
  async stop(signal: Deno.Signal = "SIGTERM"): Promise<number> {
    this.signal(signal);
    return (await this.finished()).code;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.stop("SIGKILL");
  }
}
