import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { join } from "node:path";
import { PROJECT, Running, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { LONG_PATIENCE_MS } from "./outside.ts";

const DEFAULT_URL = /http:\/\/(?:127\.0\.0\.1|localhost):9090/;

Deno.test("the README's curl commands upload a file and download it again", async () => {
  const readme = Deno.readTextFileSync(join(PROJECT, "README.md")).replaceAll("\\\n", "");
  const commands = readme.split("\n").filter((line) => line.startsWith("curl "));
  const upload = commands.find((command) => command.includes("/upload"));
  const download = commands.find((command) => command.includes("/download/"));
  assert.ok(upload && download, "The README must show both.");

  using scratch = new Scratch();
  await using server = await startServer(scratch, {
    data: scratch.path("home/.local/share/larder/data"),
  });
  const run = async (command: string, cwd: string) => {
    assert.match(command, DEFAULT_URL);
    const args = ["-c", command.replace(new RegExp(DEFAULT_URL, "g"), server.url)];
    const env = { TOKEN: server.token, LARDER_TOKEN: server.token };
    const { code, stdout, stderr } = await new Running(scratch, "sh", args, { cwd, env })
      .finished();
    assert.equal(code, 0, stderr);
    return stdout;
  };

  const [, name] = /file=@([\w.-]+)/.exec(upload)!;
  const content = "Two lines,\r\n--one of them like a boundary\n";
  scratch.write(`here/${name}`, content);
  await run(upload, scratch.path("here"));
  const printed = await run(download, scratch.mkdir("there"));
  const [saved] = Deno.readDirSync(scratch.path("there"));
  assert.equal(saved ? Deno.readTextFileSync(scratch.path("there", saved.name)) : printed, content);
});

Deno.test("the README's first start is a few lines, and fetches nothing that only tests use", async () => {
  const readme = Deno.readTextFileSync(join(PROJECT, "README.md"));
  const [task, ...args] = /^npx -y deno@\S+ (task .*start) \.\/folder/m.exec(readme)[1].split(" ");
  using scratch = new Scratch();
  scratch.write("folder/a.txt", "a");
  const config = ["--config", join(PROJECT, "deno.json")];
  await using start = new Running(
    scratch,
    Deno.execPath(),
    [task, ...config, ...args, "./folder", "--port", "0"],
    { env: { DENO_DIR: scratch.path("cache") }, timeoutMs: LONG_PATIENCE_MS },
  );
  await start.waitFor(/Backed up/);
  assert.equal(await start.stop("SIGTERM"), 0);
  assert.match(start.stdout, /\/sign-in\?code=\w+\nNext, /);
  assert.ok((start.stdout + start.stderr).trim().split("\n").length <= 8, start.stderr);
  const fetched = globSync("cache/npm/*/*", { cwd: scratch.path() }).join("\n");
  assert.match(fetched, /hono/);
  assert.doesNotMatch(fetched, /playwright|axe-core|fast-check|ajv|redis/);
});
