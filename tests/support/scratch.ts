import { createCipheriv, hash } from "node:crypto";
import { dirname, join } from "node:path";
import { setTimeout } from "node:timers/promises";

/** Only a failing test waits this long, so it can be far more than a busy machine needs. */
export const PATIENCE_MS = 60_000;

/** A temporary folder that is removed with all it holds. */
export class Scratch implements Disposable {
  readonly #root = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "larder-test-" }));

  path(...parts: string[]): string {
    return join(this.#root, ...parts);
  }

  /** Makes a directory and its parents, and gives its path. */
  mkdir(relative: string): string {
    Deno.mkdirSync(this.path(relative), { recursive: true });
    return this.path(relative);
  }

  /** Writes a file, making its parents, and gives its path. */
  write(relative: string, content: string | Uint8Array): string {
    const path = this.path(relative);
    this.mkdir(dirname(relative));
    if (typeof content === "string") Deno.writeTextFileSync(path, content);
    else Deno.writeFileSync(path, content);
    return path;
  }

  /** Writes a shell script into `bin`, to stand in for a program. Gives a PATH that has it first. */
  program(name: string, script: string): string {
    Deno.chmodSync(this.write(`bin/${name}`, `#!/bin/sh\n${script}\n`), 0o755);
    return `${this.path("bin")}:${Deno.env.get("PATH")}`;
  }

  [Symbol.dispose](): void {
    try {
      Deno.removeSync(this.#root, { recursive: true });
    } catch {
      unlock(this.#root);
      Deno.removeSync(this.#root, { recursive: true });
    }
  }
}

function unlock(directory: string): void {
  Deno.chmodSync(directory, 0o700);
  for (const { name, isDirectory } of Deno.readDirSync(directory)) {
    // A name that is not UTF-8 is listed with U+FFFD and cannot be opened.
    if (isDirectory && !name.includes("\uFFFD")) unlock(join(directory, name));
  }
}

/** Polls until the condition gives something truthy, and returns that. */
export async function until<Value>(
  condition: () => Value | Promise<Value>,
  what: string,
  timeoutMs = PATIENCE_MS,
): Promise<NonNullable<Value>> {
  const deadline = Date.now() + timeoutMs;
  for (let delay = 5;; delay = Math.min(delay * 1.5, 100)) {
    const value = await condition();
    if (value) return value;
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${what}.`);
    await setTimeout(delay);
  }
}

/** Incompressible bytes that depend only on the seed. A longer run begins with the shorter. */
export function seededBytes(seed: number | string, length: number): Uint8Array<ArrayBuffer> {
  const key = hash("sha256", String(seed), "buffer").subarray(0, 16);
  const cipher = createCipheriv("aes-128-ctr", key, new Uint8Array(16));
  const bytes = new Uint8Array(length);
  const step = 256 * 1024;
  for (let at = 0; at < length; at += step) {
    bytes.set(cipher.update(bytes.subarray(at, at + step)), at);
  }
  return bytes;
}
