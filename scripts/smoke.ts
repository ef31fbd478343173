/** Uses every part of Larder once, with two given commands: executables, or an installed package. */
import { deepStrictEqual, equal, match, ok } from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { dirname, join } from "node:path";
import { Uint8ArrayReader, Uint8ArrayWriter, ZipReader } from "@zip.js/zip.js";
import type { Status } from "../lib/core/protocol.ts";
import { bypassProxyForLoopback } from "../lib/system/network.ts";
import { examples, newProgram, print, runProgram } from "../lib/system/program.ts";
import { Programs, until } from "./smoke/programs.ts";

type Files = Record<string, Uint8Array>;

const FILES: Files = {
  "notes.txt": Buffer.from("A text that compresses.\n".repeat(50_000)),
  "sub/テスト 100%.bin": randomBytes(3_000_000),
  "sub/empty": new Uint8Array(),
};
/** Enough for the mass-change guard to watch over a folder. */
const GUARDED_FILES = 120;

function write(folder: string, files: Files): void {
  for (const [name, bytes] of Object.entries(files)) {
    Deno.mkdirSync(dirname(join(folder, name)), { recursive: true });
    Deno.writeFileSync(join(folder, name), bytes);
  }
}

function assertSame(actual: Uint8Array, expected: Uint8Array, name: string): void {
  ok(Buffer.compare(actual, expected) === 0, `${name} differs.`);
}

async function restore(larder: Programs, files: Files, ...args: string[]): Promise<void> {
  const target = Deno.makeTempDirSync({ dir: dirname(larder.data) });
  await larder.client("restore", ...args, target);
  for (const [name, bytes] of Object.entries(files)) {
    assertSame(Deno.readFileSync(join(target, name)), bytes, name);
  }
}

async function watch(larder: Programs, folder: string): Promise<void> {
  await using client = larder.start("client", "sync", folder, "--as", "smoke", "--settle", "0s");
  await client.waitFor(/Backed up/);
  write(folder, { "sub/later.txt": Buffer.from("later") });
  await until("a new file", async () => {
    const { body } = await larder.request("/download/smoke/sub/later.txt");
    return Buffer.from(body).toString() === "later";
  });
  await client.stop();
}

/** Gives the files as they were before they were overwritten, and the restore point of that. */
async function guardAndPrune(larder: Programs, folder: string): Promise<[Files, string]> {
  const backUpNoise = async (): Promise<Files> => {
    const names = Array.from({ length: GUARDED_FILES }, (_, i) => `${i}.bin`);
    const files = Object.fromEntries(names.map((name) => [name, randomBytes(100)]));
    write(folder, files);
    await larder.client("sync", folder, "--as", "guarded", "--once");
    return files;
  };
  const before = await backUpNoise();
  await backUpNoise();
  const { restorePoint } = await until("the guard's alert", async () => {
    const { alerts }: Status = JSON.parse(await larder.client("status", "--json"));
    return alerts.find(({ type }) => type === "mass-change");
  });
  const { versions } = JSON.parse(await larder.client("prune", "--keep", "all=0", "--json"));
  ok(versions > 0, "Pruning removed nothing.");
  return [before, restorePoint!];
}

async function downloadZip(larder: Programs): Promise<void> {
  const { body } = await larder.request("/download/smoke");
  const entries = await new ZipReader(new Uint8ArrayReader(body), { useWebWorkers: false })
    .getEntries();
  for (const [name, bytes] of Object.entries(FILES)) {
    const entry = entries.find(({ filename }) => filename.endsWith(name));
    ok(entry && !entry.directory, `The ZIP lacks ${name}.`);
    assertSame(await entry.getData(new Uint8ArrayWriter()), bytes, `${name} in the ZIP`);
  }
}

async function uploadByTus(larder: Programs, bytes: Uint8Array<ArrayBuffer>): Promise<void> {
  const tus = { "tus-resumable": "1.0.0" };
  const created = await larder.request("/tus/", {
    method: "POST",
    headers: {
      ...tus,
      "upload-length": String(bytes.length),
      "upload-metadata": `filename ${btoa("by-tus.bin")}`,
    },
  });
  const patched = await larder.request(created.headers.get("location")!, {
    method: "PATCH",
    headers: { ...tus, "upload-offset": "0", "content-type": "application/offset+octet-stream" },
    body: bytes,
  });
  equal(patched.status, 204, "The tus upload failed.");
  assertSame((await larder.request("/download/by-tus.bin")).body, bytes, "The tus upload");
}

async function openPages(larder: Programs): Promise<void> {
  const page = Buffer.from((await larder.request("/list/smoke")).body).toString();
  match(page, /notes\.txt/);
  for (const [, asset] of page.matchAll(/(?:src|href)="(\/assets\/[^"]+)"/g)) {
    const { status, body } = await larder.request(asset);
    deepStrictEqual([asset, status, body.length > 0], [asset, 200, true]);
  }
}

async function smoke(server: string[], client: string[]): Promise<void> {
  bypassProxyForLoopback();
  await using cleanup = new AsyncDisposableStack();
  const scratch = Deno.makeTempDirSync({ prefix: "larder-smoke-" });
  cleanup.defer(() => Deno.remove(scratch, { recursive: true }));
  const larder = new Programs({ server, client }, scratch);
  const folder = join(scratch, "folder");
  write(folder, FILES);

  const first = cleanup.use(await larder.startServer());
  await larder.run("server", ["health"]);
  await larder.run("client", ["--no-such-flag"], 2);
  await larder.client("sync", folder, "--as", "smoke", "--once");
  await watch(larder, folder);
  // The second upload replaces the first, so that there is history to prune.
  for (let i = 0; i < 2; i++) await uploadByTus(larder, Buffer.from(randomBytes(100_000)));
  const [guarded, pinned] = await guardAndPrune(larder, join(scratch, "guarded"));
  await until(
    "cooling",
    async () => !(await larder.client("ls", "smoke", "-r", "--json")).includes('"hot"'),
  );
  await downloadZip(larder);
  await openPages(larder);
  await larder.client("verify");
  await first.stop();

  await larder.run("server", ["rebuild"]);
  const second = cleanup.use(await larder.startServer());
  await restore(larder, FILES, "smoke");
  await restore(larder, guarded, "guarded", "--at", pinned);
  await second.stop();
  print("The smoke test passed.");
}

function wordsOf(command: string): string[] {
  return command.startsWith("[") ? JSON.parse(command) : [command];
}

await runProgram(
  newProgram("deno run -A scripts/smoke.ts")
    .description("Backs up scratch folders, uses every part of the server, and restores them.")
    .argument("<server>", "the larder-server to run, or a JSON list of a command's words", wordsOf)
    .argument("<client>", "the same for larder", wordsOf)
    .addHelpText("after", examples("deno run -A scripts/smoke.ts larder-server larder"))
    .action(smoke),
);
