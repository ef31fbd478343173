/** What each released format stored must open whole. The fixtures never change. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { cpSync, existsSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { FolderState, stateFile } from "../../lib/client/backup/state.ts";
import { readLogin } from "../../lib/client/remote/saved_login.ts";
import { directoryBackend } from "../../lib/store/backends/backend.ts";
import { openCatalogFile } from "../../lib/store/catalog/schema.ts";
import { openStore, rebuildStore } from "../../lib/store/open.ts";
import { Store } from "../../lib/store/store.ts";
import { realDisk } from "../../lib/system/disk.ts";
import { settingsFor } from "../support/memory_bucket.ts";
import { jsonLines, runClient, startServer } from "../support/processes.ts";
import { PROJECT } from "../support/running.ts";
import { Scratch, until } from "../support/scratch.ts";
import { flipByte } from "../support/store.ts";
import { packsOf } from "./stored.ts";

const FOLDER = "laptop/Documents";
/** What `seq 1 150000` gives, without the last three digits of each longer number. */
const LONG = Array.from({ length: 150_000 }, (_, i) => `${i + 1}\n`.replace(/\d{3}\n/, "\n")).join(
  "",
);

function copyOfFixture() {
  const scratch = new Scratch();
  cpSync(`${PROJECT}/tests/fixtures/format-1`, scratch.path(), { recursive: true });
  return scratch;
}

/** Later versions may add fields, and the tier moves by itself. */
function assertHasFields(actual, scratch, file) {
  const expected = jsonLines(readFileSync(scratch.path(file), "utf8")).map(({ tier: _, ...rest }) =>
    rest
  );
  const fields = (line, i) =>
    Object.fromEntries(Object.keys(expected[i] ?? {}).map((key) => [key, line[key]]));
  assert.deepEqual(jsonLines(actual).map(fields), expected);
}

async function assertWhole(scratch, server) {
  const larder = async (...args) => {
    const { code, stdout, stderr } = await runClient(scratch, server, args);
    assert.equal(code, 0, stderr);
    return stdout;
  };
  assertHasFields(await larder("ls", "-r", "--deleted", "--json"), scratch, "listing.jsonl");
  const points = await larder("points", FOLDER, "--json");
  assertHasFields(points, scratch, "points.jsonl");
  await larder("restore", FOLDER, "first", "--at", jsonLines(points).at(-1).time);
  const text = (path) => readFileSync(scratch.path(path), "utf8");
  assert.deepEqual(["notes.txt", "sub/gone", "two"].map((name) => text(`first/${name}`)), [
    "first\n",
    "to be deleted\n",
    "linked\n",
  ]);
  assert.ok(text("first/sub/long.txt") === LONG);
  assert.equal(readlinkSync(scratch.path("first/link")), "notes.txt");
  const { mode, nlink, mtime } = statSync(scratch.path("first/one"));
  assert.deepEqual([mode & 0o777, nlink, mtime.toISOString()], [
    0o750,
    2,
    "2020-02-02T02:02:02.000Z",
  ]);
  for (
    const [name, content] of [["notes.txt", "third\n"], ["hot.txt", "still hot\n"], ["%FF", "raw"]]
  ) {
    assert.equal(await (await server.fetch(`/download/${FOLDER}/${name}`)).text(), content);
  }
  const authorization = `Bearer ${readLogin(scratch.path("state")).token}`;
  const { name, quota } =
    await (await server.fetch("/api/v1/whoami", { headers: { authorization } })).json();
  assert.deepEqual([name, quota], ["phone", 2 ** 30]);
  assert.deepEqual(jsonLines(await larder("token", "list", "--json")).map(({ name }) => name), [
    "phone",
  ]);
  await larder("verify");
}

Deno.test("a data directory and a client state of format 1 open whole", async () => {
  using scratch = copyOfFixture();
  await using server = await startServer(scratch);
  await assertWhole(scratch, server);
  using state = FolderState.open(stateFile(scratch.path("state"), "/srv/Documents", FOLDER));
  assert.equal(
    state.store,
    JSON.parse(readFileSync(scratch.path("data/larder-store.json"), "utf8")).id,
  );
  assert.deepEqual(state.children("sub").map(({ name }) => name), ["long.txt"]);
});

Deno.test("the journal and packs of format 1 are enough without their catalog", async () => {
  using scratch = copyOfFixture();
  Deno.removeSync(scratch.path("data/catalog.db"));
  await using server = await startServer(scratch);
  await assertWhole(scratch, server);
});

Deno.test("a bucket of format 1 and its key give everything back", async () => {
  using scratch = copyOfFixture();
  const bucket = directoryBackend(realDisk(scratch.path("bucket")));
  const settings = settingsFor(scratch.path("new"), bucket, scratch.path("key"));
  const { files, restorePoints, damagedCount } = await rebuildStore(settings);
  assert.deepEqual({ files, restorePoints, damagedCount }, {
    files: 7,
    restorePoints: 3,
    damagedCount: 0,
  });
  await using store = await openStore(settings);
  const entry = store.tree.entry(`${FOLDER}/sub/long.txt`);
  using file = store.reader.open(entry, { rewarm: false });
  const pieces = await Array.fromAsync(file.read(0, entry.size), (piece) => Buffer.from(piece));
  assert.ok(Buffer.concat(pieces).toString() === LONG);
});

Deno.test("the packs of format 1 get parity, which then repairs them", async () => {
  using scratch = copyOfFixture();
  // Listed first, since the server cools the fixture's hot pack as soon as it starts.
  const packs = packsOf({ data: scratch.path("data") }, "cold");
  assert.ok(packs.length > 0);
  await using server = await startServer(scratch);
  await until(() => packs.every((pack) => existsSync(`${pack}.parity`)), "parity");
  await server.stop("SIGKILL");
  for (const pack of packs) flipByte(pack, 100);
  await server.restart();
  await assertWhole(scratch, server);
});

Deno.test("a crash at any write of the first start on format 1 costs nothing", async () => {
  for (let step = 0, hasCrashed = true; hasCrashed; step++) {
    using scratch = copyOfFixture();
    const data = scratch.path("data");
    const real = realDisk(data);
    let left = step;
    const failing = (method) => (...all) => {
      if (all[1] !== "read" && left-- <= 0) throw new Error("killed");
      return real[method](...all);
    };
    const disk = {
      ...real,
      open: failing("open"),
      rename: failing("rename"),
      remove: failing("remove"),
    };
    const settings = { directory: data, coldAfter: 1e15, silentAfter: 1e15, log() {} };
    {
      using db = openCatalogFile(`${data}/catalog.db`);
      hasCrashed = await Store.open({ ...settings, disk, db, now: Date.now })
        .then((store) => store[Symbol.asyncDispose](), (error) => error.message === "killed");
    }
    await using store = await openStore(settings);
    await store.scrubber.verify();
    const { error, damagedCount } = store.scrubber.verification();
    assert.deepEqual([step, error, damagedCount, store.status("").files], [step, undefined, 0, 7]);
    assert.deepEqual(store.alerts.open("").filter(({ type }) => type === "catalog"), []);
  }
});
