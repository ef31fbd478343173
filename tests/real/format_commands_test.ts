import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import process from "node:process";
import { PROJECT } from "../support/running.ts";
import { seededBytes } from "../support/scratch.ts";
import { chunkOf, TestStore } from "../support/store.ts";
import { RELEASES } from "./releases/checkouts.ts";

const manual = readFileSync(new URL("../../docs/format.md", import.meta.url), "utf8");
const section = manual.slice(manual.indexOf("## Getting a file back without Larder"));
const [fromJournal, fromCatalog] = [...section.matchAll(/```sh\n(.*?)```/gs)].map(([, text]) =>
  text
);

Deno.test("the script that the release promised would keep working is unchanged", () => {
  const released = execFileSync("git", ["show", `${RELEASES[0]}:docs/format.md`], { cwd: PROJECT });
  assert.ok(released.toString().includes(`\`\`\`sh\n${fromJournal}\`\`\``));
});

const FILES = {
  'docs/it\'s a "name" $HOME テスト.txt': "A text that compresses. ".repeat(400_000),
  "docs/noise": seededBytes(1, 9_000_000),
  "docs/small": "newest",
  "empty": "",
};

function recover(t, script, path) {
  const env = { PATH: process.env.PATH, FILE: path, OUT: t.scratch.path("out") };
  execFileSync("sh", ["-ec", script], { cwd: t.data, env, stdio: "pipe" });
  return readFileSync(env.OUT);
}

Deno.test("the format page's own commands get files back without Larder", async () => {
  await using t = await TestStore.open();
  await t.put({ "docs/small": "older" });
  await t.put(FILES);
  const [head, tail] = ["sent ahead, ", "and the rest"].map(chunkOf);
  await t.store.ingest.addChunks("", [head, tail]);
  await t.store.ingest.addDraftPiece("", { draft: "d", offset: 0, chunks: [head.id] });
  await t.commit([{ path: "drafted", kind: "file", draft: "d", chunks: [tail.id] }]);
  await t.cool();
  await t.put({ hot: "not cooled yet" });
  await t.close();

  for (const pack of t.files("cold")) execFileSync("unzip", ["-tq", pack]);
  const cold = { ...FILES, drafted: "sent ahead, and the rest" };
  for (const [path, content] of Object.entries(cold)) {
    assert.ok(recover(t, fromJournal, path).equals(chunkOf(content).bytes), path);
    assert.ok(recover(t, fromCatalog, path).equals(chunkOf(content).bytes), path);
  }
  assert.equal(recover(t, fromCatalog, "hot").toString(), "not cooled yet");
  assert.throws(() => recover(t, fromJournal, "hot"), /is not cold/);
  assert.throws(() => recover(t, fromJournal, "absent"), /no such file/);
});
