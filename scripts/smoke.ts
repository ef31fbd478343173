/** Runs a backup and a restore with two given commands: executables, or an installed package. */
import { deepStrictEqual, equal, ok } from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { SECOND } from "../lib/core/limits.ts";
import { pause } from "../lib/core/turns.ts";
import { examples, newProgram, print, runProgram } from "../lib/system/program.ts";

const PATIENCE_MS = 120 * SECOND;
const FILES: Record<string, Uint8Array> = {
  "notes.txt": Buffer.from("A text that compresses.\n".repeat(50_000)),
  "sub/テスト 100%.bin": randomBytes(3_000_000),
  "sub/empty": new Uint8Array(),
};

async function until<Value>(
  what: string,
  look: () => Value | Promise<Value>,
): Promise<NonNullable<Value>> {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await pause(100)) {
    const value = await look();
    if (value) return value;
  }
  throw new Error(`Gave up waiting for ${what}.`);
}

async function smoke(serverCommand: string, clientCommand: string): Promise<void> {
  await using cleanup = new AsyncDisposableStack();
  const scratch = Deno.makeTempDirSync({ prefix: "larder-smoke-" });
  cleanup.defer(() => Deno.remove(scratch, { recursive: true }));
  Deno.mkdirSync(join(scratch, "folder/sub"), { recursive: true });
  for (const [name, bytes] of Object.entries(FILES)) {
    Deno.writeFileSync(join(scratch, "folder", name), bytes);
  }
  const token = crypto.randomUUID();
  const env = {
    XDG_STATE_HOME: scratch,
    LARDER_STATE: join(scratch, "state"),
    LARDER_TOKEN: token,
  };

  const server = new Deno.Command(serverCommand, {
    args: ["--data", join(scratch, "data"), "--port", "0", "--cold-after", "1s"],
    env: { ...env, LARDER_ADMIN_TOKEN: token },
    stdout: "piped",
  }).spawn();
  let [said, hasEnded] = ["", false];
  const ended = server.status.finally(() => hasEnded = true);
  cleanup.defer(async () => void (hasEnded || server.kill(), await ended));
  server.stdout.pipeThrough(new TextDecoderStream())
    .pipeTo(new WritableStream({ write: (text) => void (said += text) }));
  const url = await until("the server", () => {
    ok(!hasEnded, "The server ended.");
    return /Listening on (\S+)\s/.exec(said)?.[1];
  });

  const client = async (expected: number, ...args: string[]): Promise<string> => {
    const options = { args, env: { ...env, LARDER_SERVER: url }, stderr: "inherit" } as const;
    const { code, stdout } = await new Deno.Command(clientCommand, options).output();
    equal(code, expected, `\`${args.join(" ")}\` ended with status ${code}, not ${expected}.`);
    return new TextDecoder().decode(stdout);
  };
  await client(0, "sync", join(scratch, "folder"), "--as", "smoke", "--once");
  // Cooling shows that the worker is there.
  await until(
    "cooling",
    async () => !(await client(0, "ls", "smoke", "-r", "--json")).includes('"hot"'),
  );
  await client(0, "restore", "smoke", join(scratch, "restored"));
  for (const [name, bytes] of Object.entries(FILES)) {
    ok(
      Buffer.compare(Deno.readFileSync(join(scratch, "restored", name)), bytes) === 0,
      `${name} differs.`,
    );
  }
  await client(0, "verify");
  await client(2, "--no-such-flag");

  const fetchOwn = (path: string): Promise<Response> =>
    fetch(url + path, { headers: { authorization: `Bearer ${token}` } });
  const page = await (await fetchOwn("/list/smoke")).text();
  ok(page.includes("notes.txt"), "The list lacks a file.");
  for (const [, asset] of page.matchAll(/(?:src|href)="(\/assets\/[^"]+)"/g)) {
    const response = await fetchOwn(asset);
    deepStrictEqual([asset, response.status, (await response.bytes()).length > 0], [
      asset,
      200,
      true,
    ]);
  }

  server.kill("SIGTERM");
  // Windows has no signal that asks a process to end.
  if (Deno.build.os !== "windows") equal((await ended).code, 0, "The server did not stop cleanly.");
  print("The smoke test passed.");
}

await runProgram(
  newProgram("deno run -A scripts/smoke.ts")
    .description("Backs up a scratch folder, lets it cool, and restores it.")
    .argument("<server>", "the larder-server to run")
    .argument("<client>", "the larder to run")
    .addHelpText("after", examples("deno run -A scripts/smoke.ts larder-server larder"))
    .action(smoke),
);
