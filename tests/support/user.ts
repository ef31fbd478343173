/** Someone who uses the real client from a home directory in the scratch folder. */
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { jsonLines, PROJECT, runClient, Running, spawnClient, startServer } from "./processes.ts";
import { Scratch, until } from "./scratch.ts";

export class User {
  scratch = new Scratch();
  server;
  /** Where commands go, and with which token. */
  address;
  env = {};
  #cleanup = new AsyncDisposableStack();

  /** With a device token, so that its folders appear below `pc`. */
  static async start(serverOptions = {}) {
    const user = new User();
    user.#cleanup.use(user.scratch);
    user.address = user.server = user.#cleanup.use(await startServer(user.scratch, serverOptions));
    const token = (await user.ok("token add pc")).stdout.trim();
    user.address = { url: user.server.url, token };
    return user;
  }

  path = (path = "") => this.scratch.path("home", path);
  has = (path) => existsSync(this.path(path));
  read = (path) => readFileSync(this.path(path), "utf8");
  remove = (path) => Deno.removeSync(this.path(path), { recursive: true });

  write(files) {
    for (const [path, text] of Object.entries(files)) this.scratch.write(`home/${path}`, text);
  }

  #arguments(line, { cwd = "", admin, ...options } = {}) {
    const args = Array.isArray(line) ? line : line.split(" ");
    const own = { cwd: this.scratch.mkdir(`home/${cwd}`), env: { ...this.env, ...options.env } };
    return [this.scratch, admin ? this.server : this.address, args, { ...options, ...own }];
  }

  /** A line is split at spaces. `cwd` is below the home directory. */
  run = (line, options) => runClient(...this.#arguments(line, options));
  spawn = (line, options) => this.#cleanup.use(spawnClient(...this.#arguments(line, options)));

  /** Also gives all output as `said`. */
  async exits(code, line, options) {
    const result = await this.run(line, options);
    const said = result.stdout + result.stderr;
    assert.equal(result.code, code, `${line}: ${said}`);
    return { ...result, said };
  }

  ok = (line, options) => this.exits(0, line, options);

  async json(line, options) {
    const args = Array.isArray(line) ? line : line.split(" ");
    return jsonLines((await this.ok(["--json", ...args], options)).stdout);
  }

  /** Makes one pass, and gives its restore point. */
  async sync(folder, ...flags) {
    return (await this.json(["sync", folder, "--once", ...flags]))[0].restorePoint;
  }

  /** Runs a script of `sh`, in which both programs have their installed names. */
  shell(script, { cwd = "", env = {}, ...options } = {}) {
    const launcher = (name) =>
      `exec "${Deno.execPath()}" run -A --config "${join(PROJECT, "deno.json")}" "${
        join(PROJECT, name)
      }" "$@"`;
    // Writing to a script that is running would change what it does.
    this.#path ??= [["larder", "client.ts"], ["larder-server", "server.ts"]]
      .map(([name, script]) => this.scratch.program(name, launcher(script)))[0];
    const own = {
      PATH: this.#path,
      LARDER_SERVER: this.address.url,
      LARDER_TOKEN: this.address.token,
    };
    return this.#cleanup.use(
      new Running(this.scratch, "sh", ["-ec", script], {
        ...options,
        cwd: this.scratch.mkdir(`home/${cwd}`),
        env: { ...own, ...this.env, ...env },
      }),
    );
  }
  #path;

  /** The current content on the server, or nothing. */
  async stored(path) {
    const response = await this.server.fetch(
      `/download/${path.split("/").map(encodeURIComponent).join("/")}`,
    );
    const text = await response.text();
    return response.ok ? text : undefined;
  }

  untilStored = (path, text) => until(async () => await this.stored(path) === text, path);

  async status() {
    return await (await this.server.fetch("/api/v1/status")).json();
  }

  /** A prune has the guard look at once. */
  async alertsOnceJudged() {
    await this.ok("prune --keep all=forever --dry-run", { admin: true });
    return (await this.status()).alerts;
  }

  [Symbol.asyncDispose]() {
    return this.#cleanup.disposeAsync();
  }
}

export function manyFiles(directory, count, text) {
  return Object.fromEntries(
    Array.from({ length: count }, (_, i) => [`${directory}/${i}`, `${text} ${i}`]),
  );
}
