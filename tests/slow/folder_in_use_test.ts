import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { runPass } from "../../lib/client/backup/pass.ts";
import { WHOLE_FOLDER } from "../../lib/client/backup/planning.ts";
import { Changes } from "../../lib/client/backup/watch/changes.ts";
import { etagOf } from "../../lib/core/etag.ts";
import { chunkIdOf } from "../../lib/core/chunks.ts";
import { isWithin } from "../../lib/core/paths.ts";
import { Chance } from "../store/simulation/chance.ts";
import { startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { clientOf } from "../client/backup/in_process.ts";

const SEEDS = Number(Deno.env.get("IN_USE_SEEDS") ?? 2);

/** Changes a folder one step at a time, and remembers every state that it has had. */
class Meddler {
  states = [];
  /** Each path has its text, or null if it is a directory. */
  #now = new Map();
  #serial = 0;

  constructor(root, chance) {
    Object.assign(this, { root, chance });
    Deno.writeTextFileSync(`${root}/anchor`, "anchor");
    this.#now.set("anchor", "anchor");
  }

  step() {
    const [{ chance, root }, now] = [this, this.#now];
    const paths = [...now.keys()].filter((path) => path !== "anchor");
    const directories = paths.filter((path) => now.get(path) === null);
    const files = paths.filter((path) => now.get(path) !== null);
    const fresh = `${chance.pick(["", ...directories.map((each) => `${each}/`)])}${
      chance.pick([..."amz"])
    }${this.#serial++}`;
    const text = `text ${String(this.#serial).padStart(6)}`;
    const write = (path, text, options) => {
      Deno.writeTextFileSync(`${root}/${path}`, text, options);
      now.set(path, options?.append ? now.get(path) + text : text);
    };
    const action = paths.length < 6 ? chance.pick(["new", "directory"]) : chance.pick(
      ["new", "directory", "write", "write", "append", "move", "move", "move", "delete"],
    );
    const path = action === "move" || action === "delete" ? chance.pick(paths) : chance.pick(files);
    if (action === "directory") {
      Deno.mkdirSync(`${root}/${fresh}`);
      now.set(fresh, null);
    } else if (action === "new" || path === undefined) write(fresh, text);
    else if (action === "write" || action === "append") {
      write(path, text, { append: action === "append" });
    } else if (action === "delete" || !isWithin(fresh, path)) {
      if (action === "move") Deno.renameSync(`${root}/${path}`, `${root}/${fresh}`);
      else Deno.removeSync(`${root}/${path}`, { recursive: true });
      for (const each of paths.filter((each) => isWithin(each, path))) {
        if (action === "move") now.set(fresh + each.slice(path.length), now.get(each));
        now.delete(each);
      }
    }
    this.states.push(new Map(now));
  }
}

/** Acts just before some of the calls by which a pass reads the folder or talks to the server. */
function interfere(folder, act) {
  for (
    const [object, methods] of [[folder.source, ["stat", "list", "open"]], [folder.api, [
      "missing",
      "commit",
      "endPass",
    ]]]
  ) {
    for (const method of methods) {
      const real = Object.getPrototypeOf(object)[method];
      object[method] = (...args) => (act(), real.apply(object, args));
    }
  }
}

/** Gives how many gaps the point has. */
async function checkPoint(api, name, at, states) {
  const { entries, gaps = [] } = (await api.entries(name, { at, recursive: true }).next()).value;
  assert.ok(!gaps.some(({ unfinished }) => unfinished));
  const named = gaps.flatMap(({ paths }) => paths.map(({ path }) => path.slice(name.length + 1)));
  const describe = (pairs) =>
    pairs.filter(([path]) => !named.some((gap) => isWithin(path, gap))).sort().join("\n");
  const stored = describe(entries.map(({ path, etag }) => [path.slice(name.length + 1), etag]));
  const etagOfText = (text) => text && etagOf([chunkIdOf(new TextEncoder().encode(text))]);
  const matches = (state) =>
    describe([...state].map(([path, text]) => [path, etagOfText(text)])) === stored;
  assert.ok(
    states.findLast(matches),
    `${name} at ${at} never was. It names ${named} and has:\n${stored}`,
  );
  assert.ok(!named.includes(""), "The whole folder is named.");
  return named.length;
}

Deno.test("every restore point is a state that the folder had, apart from the paths that it names", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const client = clientOf(scratch, server);
  for (const isWatched of [false, true]) {
    await t.step(isWatched ? "watching" : "once", async () => {
      const gaps = [];
      for (let seed = 1; seed <= SEEDS; seed++) {
        const [name, chance] = [`${isWatched ? "watched" : "once"}-${seed}`, new Chance(seed)];
        const meddler = new Meddler(scratch.mkdir(name), chance);
        using folder = client.open(name);
        using changes = isWatched ? new Changes(folder, 0) : undefined;
        for (let pass = 0; pass < 6; pass++) {
          for (let steps = 0; steps < 10; steps++) meddler.step();
          // One pass of the first seed never finds rest.
          let [left, share] = seed % 4 === 1 && pass === 3
            ? [Infinity, 35]
            : [chance.below(12), chance.pick([5, 20, 50])];
          interfere(folder, () => chance.percent(share) && left-- > 0 && meddler.step());
          const paths = changes && pass > 0 ? ["anchor"] : WHOLE_FOLDER;
          const { restorePoint } = await runPass(folder, { paths, changes });
          gaps.push(await checkPoint(client.api, name, restorePoint, meddler.states));
        }
      }
      assert.ok(gaps.filter((count) => count === 0).length > gaps.length / 2, `Gaps: ${gaps}`);
    });
  }

  await t.step(
    "a busy log and an excluded file make no gap, and a restless file only its own",
    async () => {
      for (const file of ["log", "junk.tmp", "status", "neighbour"]) {
        scratch.write(
          `busy/${file}`,
          "start",
        );
      }
      let count = 0;
      const gapsWith = async (act) => {
        using folder = client.open("busy", { exclude: ["*.tmp"] });
        interfere(folder, act);
        await runPass(folder, { paths: WHOLE_FOLDER });
        return folder.unsettled;
      };
      const log = () => {
        Deno.writeTextFileSync(scratch.path("busy/log"), `${count++}\n`, { append: true });
        Deno.renameSync(scratch.write("busy/new.tmp", "junk"), scratch.path("busy/junk.tmp"));
      };
      assert.deepEqual(await gapsWith(log), []);
      assert.deepEqual(await gapsWith(() => (log(), scratch.write("busy/status", `${count}`))), [
        "status",
      ]);
      const { gaps } = await client.restore("busy", "busy-back");
      assert.deepEqual(gaps[0].paths.map(({ path }) => path), ["busy/status"]);
      assert.ok(gaps[0].lastWhole && existsSync(scratch.path("busy-back/status")));
      assert.deepEqual((await client.restore("busy/neighbour", "alone")).gaps, []);
      await client.sync("busy", { exclude: ["*.tmp"] });
      assert.deepEqual((await client.restore("busy", "busy-later")).gaps, []);
    },
  );

  await t.step("two files that grow together have the lengths of one moment", async () => {
    const files = ["a", "m", "z"].map((name) => scratch.write(`pair/${name}`, "."));
    using folder = client.open("pair");
    const stat = folder.source.stat.bind(folder.source);
    folder.source.stat = (path) => {
      for (const file of path === "m" || path === "" ? [files[0], files[2]] : []) {
        Deno.writeTextFileSync(file, ".", { append: true });
      }
      return stat(path);
    };
    using changes = new Changes(folder, 0);
    // So every round scans all, and comes to the file between them.
    changes.failure = "No events.";
    assert.equal((await runPass(folder, { paths: WHOLE_FOLDER, changes })).unsettled, 0);
    const [a, , z] = (await client.api.entries("pair").next()).value.entries;
    assert.ok(a.size > 1 && a.size === z.size, `${a.size} and ${z.size}`);
  });

  await t.step(
    "a save during the command after a pass comes due, though it may be the command's",
    async () => {
      const file = scratch.write("saved/doc", "0");
      using folder = client.open("saved");
      using changes = new Changes(folder, 0);
      await runPass(folder, { paths: WHOLE_FOLDER, changes });
      for (const when of ["before", "after"]) {
        await changes.duringCommand(when, () => Deno.writeTextFile(file, when));
      }
      assert.deepEqual(await changes.takeDue(), []);
      const later = performance.now() + 60_000;
      performance.now = () => later;
      const due = changes.takeDue();
      delete performance.now;
      assert.deepEqual(await due, ["doc"]);
    },
  );

  await t.step(
    "an excluded path gets no stat, whether it is listed or an event names it",
    async () => {
      for (const file of ["kept", "remote/a", "other/a"]) scratch.write(`shy/${file}`, "");
      using folder = client.open("shy", { exclude: ["remote/", "other"] });
      const [stat, seen] = [folder.source.stat.bind(folder.source), []];
      folder.source.stat = (path) => (seen.push(path), stat(path));
      for (const paths of [WHOLE_FOLDER, ["remote", "other", "remote/a"]]) {
        await runPass(folder, {
          paths,
        });
      }
      assert.deepEqual([...new Set(seen)].filter((path) => !path.startsWith(".")).sort(), [
        "",
        "kept",
      ]);
    },
  );
});
