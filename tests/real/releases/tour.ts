/** Uses every command and reading route of the first release, and notes the form of each result. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { COOLS_AT_ONCE, statusOf, untilAllIsCold } from "../../e2e/stored.ts";
import { jsonLines, runClient, spawnClient, startServer } from "../../support/processes.ts";
import { Scratch, seededBytes, until } from "../../support/scratch.ts";
import { assertSameTree } from "../../support/trees.ts";
import { metadata, tusClient } from "../../support/tus.ts";

/** Each field with its type, as in `folders[].files: number`. */
export function fieldsOf(value, path = "") {
  if (Array.isArray(value)) return value.flatMap((item) => fieldsOf(item, `${path}[]`));
  if (value === null) return [];
  if (typeof value !== "object") return [`${path}: ${typeof value}`];
  return Object.entries(value).flatMap(([name, inner]) => fieldsOf(inner, `${path}.${name}`));
}

/** `client` and `server` are checkouts. Gives a line for each status, field and header that it saw. */
export async function tour({ client, server: project }) {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { project, args: COOLS_AT_ONCE });
  const seen = new Set();
  const note = (what, facts) => facts.forEach((fact) => seen.add(`${what} ${fact}`));
  const larder = async (line, ...more) => {
    const args = ["--json", ...line.split(" "), ...more];
    const { code, stdout } = await runClient(scratch, server, args, { project: client });
    const objects = jsonLines(stdout);
    note(line, [`exits ${code}`, ...fieldsOf(objects)]);
    return objects[0];
  };

  const big = seededBytes(1, 20_000_000);
  scratch.write("docs/big.bin", big);
  scratch.write("docs/gone.txt", "gone");
  for (let i = 0; i < 120; i++) scratch.write(`docs/many/${i}`, `first ${i}`);
  Deno.symlinkSync("big.bin", scratch.path("docs/link"));
  Deno.linkSync(scratch.path("docs/many/0"), scratch.path("docs/twin"));
  await larder("sync docs --as pc/docs --dry-run");
  const { restorePoint } = await larder("sync docs --as pc/docs --once --exclude *.tmp");
  await larder("restore pc/docs first");
  assertSameTree(scratch.path("first"), scratch.path("docs"));
  await larder("sync first --as pc/docs --once");

  Deno.removeSync(scratch.path("docs/gone.txt"));
  for (let i = 0; i < 120; i++) scratch.write(`docs/many/${i}`, `second ${i}`);
  await larder("diff docs --as pc/docs");
  {
    const args = ["sync", "docs", "--as", "pc/docs", "--settle", "0s"];
    await using watching = spawnClient(scratch, server, args, { project: client });
    await watching.waitFor(/Watching/);
    scratch.write("docs/later.txt", "later");
    await until(
      async () => await (await server.fetch("/download/pc/docs/later.txt")).text() === "later",
      "the file",
    );
    note("sync", [`stops with ${await watching.stop()}`]);
  }
  await larder("sync docs --as pc/docs --once");
  const alert = await until(async () => (await statusOf(server)).alerts[0], "the guard's alert");
  await untilAllIsCold(server);
  await larder("restore pc/docs then --at", restorePoint);
  assertSameTree(scratch.path("then"), scratch.path("first"));
  await larder("restore pc/docs then");
  await larder("restore pc/docs then --overwrite");
  await larder("put docs/big.bin single/ --connections 2");
  await larder("get single/big.bin got.bin");
  assert.ok(readFileSync(scratch.path("got.bin")).equals(big));
  for (
    const line of [
      "ls",
      "ls pc/docs --recursive --deleted",
      "ls absent",
      "versions pc/docs/gone.txt",
      "find gone --in pc",
      "verify",
      "status",
      "diff docs --as pc/docs",
      "pin pc/docs --note kept",
      "points pc/docs",
      "token add phone --quota 1G --role backup --path phone",
      "token list",
      "token revoke phone",
      "no-such-command",
    ]
  ) await larder(line);

  const tus = tusClient((path, init) => server.fetch(path, init));
  const upload = await tus.created({ "upload-length": 2, ...metadata({ filename: "tus.txt" }) });
  note("tus", [(await tus.patch(upload, 0, "hi")).status, (await tus.head(upload)).offset]);
  const body = new FormData();
  body.append("file", new Blob(["posted"]), "posted.txt");
  for (
    const [path, init] of [
      ["/upload", { method: "POST", body }],
      ...["/health", "/list/pc/docs", "/list/absent", "/download/tus.txt", "/download/pc/docs/many"]
        .map((path) => [path]),
      ["/download/single/big.bin", { headers: { range: "bytes=5-9" } }],
      ["/api/v1/status", { headers: { authorization: "Bearer wrong" } }],
      ...["/", "/list/pc", "/file/tus.txt", "/search/pc?q=big", "/devices", "/metrics"]
        .map((path) => [path, { headers: { accept: "text/html" } }]),
    ]
  ) {
    const response = await server.fetch(path, init);
    const [text, type] = [await response.text(), response.headers.get("content-type")];
    note(path, [`answers ${response.status} ${type}`, ...response.headers.keys()]);
    if (type?.includes("json")) note(path, fieldsOf(JSON.parse(text)));
    if (path === "/metrics") note(path, text.match(/^# TYPE larder.*/gm));
  }

  await larder("dismiss", alert.id);
  await larder("unpin pc/docs --at", restorePoint);
  // Too small a change for the state before it to be held.
  scratch.write("docs/many/0", "third");
  await larder("sync docs --as pc/docs --once");
  await larder("unpin pc/docs");
  await larder("prune --keep all=0 --dry-run");
  await larder("prune --keep all=0");
  await larder("purge single --yes");
  await larder("login", server.url);
  await larder("logout");
  await larder("restore pc/docs last");
  assertSameTree(scratch.path("last"), scratch.path("docs"));
  return seen;
}
