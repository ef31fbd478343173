import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { cpSync, readdirSync, renameSync, rmSync } from "node:fs";
import { jsonLines, runClient, runServer, startServer } from "../support/processes.ts";
import { S3StandIn } from "../support/s3_stand_in.ts";
import { Scratch, until } from "../support/scratch.ts";
import { flipByte } from "../support/store.ts";
import { assertSameTree } from "../support/trees.ts";
import { COOLS_AT_ONCE, statusOf } from "../e2e/stored.ts";

const SYNC = ["sync", "docs", "--as", "docs", "--once"];

function commandsOf(scratch, server, env) {
  const outputOf = async (running, status) => {
    const { code, stdout, stderr } = await running;
    assert.equal(code, status, stdout + stderr);
    return stdout + stderr;
  };
  return {
    larder: (status, ...args) => outputOf(runClient(scratch, server, args), status),
    admin: (status, ...args) =>
      outputOf(runServer(scratch, [...args, "--data", server.data], { env }), status),
    copied: () =>
      until(
        async () =>
          (await statusOf(server)).mirrors.every((each) => !each.behindSince && !each.problem),
        "the mirrors",
      ),
    loseDisk: () => server.stop("SIGKILL").then(() => rmSync(server.data, { recursive: true })),
  };
}

Deno.test("a mirror on a USB disk", async (t) => {
  using scratch = new Scratch();
  const usb = scratch.path("usb");
  const mirror = ["--mirror", "usb"];
  await using server = await startServer(scratch, { args: [...mirror, ...COOLS_AT_ONCE] });
  const { admin, copied, larder, loseDisk } = commandsOf(scratch, server);
  const isAlerted = async () =>
    (await statusOf(server)).alerts.some(({ type }) => type === "mirror");
  const contents = () =>
    readdirSync(`${usb}/larder-mirror`).map((name) => {
      try {
        return Deno.readTextFileSync(`${usb}/larder-mirror/${name}`);
      } catch {
        // It has just been replaced or removed.
        return "";
      }
    }).join();
  scratch.write("docs/thesis", "first draft");
  scratch.write("docs/diary", "dear diary");

  await t.step("shows in status, on the home page and in the metrics", async () => {
    await server.waitFor(/Warning: the mirror .* is on the same disk/);
    await larder(0, ...SYNC);
    await copied();
    assert.match(
      await larder(0, "status"),
      /2 copies\n {2}the mirror in \S+usb has everything; it needs no key/,
    );
    const home = await server.fetch("/", { headers: { accept: "text/html" } });
    assert.match(await home.text(), /2 copies.*usb.*Needs no key.*Has everything/s);
    const metrics = await (await server.fetch("/metrics")).text();
    assert.match(metrics, /^larder_copies 2$/m);
    assert.match(metrics, /^larder_mirror_whole_until_timestamp_seconds\{mirror=".*usb"\} \d{10}/m);
  });

  await t.step(
    "raises an alert while it is unplugged, and takes another disk when told to",
    async () => {
      renameSync(usb, scratch.path("first disk"));
      Deno.mkdirSync(usb);
      await until(isAlerted, "the alert");
      scratch.write("docs/letter", "while it was away");
      await larder(0, ...SYNC);
      assert.match(await larder(0, "status"), /is whole up to .*\n.*is missing/s);
      await larder(0, "token", "add", "phone");
      assert.match(await larder(0, "token", "revoke", "phone"), /usb" does not know of this yet/);
      assert.deepEqual(readdirSync(usb), []);
      assert.match(await admin(0, "mirror", "init", "usb"), /is ready/);
      await copied();
      await until(async () => !await isAlerted(), "the alert to close");
    },
  );

  await t.step("keeps what is purged, until a command on the server ends that", async () => {
    const [{ time }] = jsonLines(await larder(0, "points", "docs", "--json"));
    rmSync(scratch.path("docs/diary"));
    assert.match(
      await larder(0, "purge", "docs/diary", "--yes"),
      /mirror in \S+usb keeps its copy until \d{4}-.*mirror expire/s,
    );
    await copied();
    const back = ["--data", "back", ...mirror];
    assert.equal((await runServer(scratch, ["rebuild", ...back, "--at", time])).code, 0);
    await using earlier = await startServer(scratch, { data: scratch.path("back") });
    assert.equal(await (await earlier.fetch("/download/docs/diary")).text(), "dear diary");
    assert.match(await admin(0, "mirror", "expire"), /no longer keep/);
    assert.doesNotMatch(contents(), /diary/);
  });

  await t.step(
    "gives the last whole version of a file that had not left the lost disk",
    async () => {
      await larder(0, ...SYNC);
      await larder(0, "pin", "docs");
      await copied();
      await server.restart([...mirror, "--cold-after", "1h"]);
      const token = (await runClient(scratch, server, ["token", "add", "laptop"])).stdout.trim();
      scratch.write("docs/thesis", "second draft");
      await larder(0, ...SYNC);
      await larder(0, "token", "revoke", "laptop");
      await loseDisk();
      assert.match(await admin(1, ...mirror), /belongs to another Larder server.*rebuild/s);
      assert.match(
        await admin(0, "rebuild", ...mirror),
        /Damaged: "docs\/thesis".*bytes are missing/,
      );
      await server.restart();

      const asLaptop = await server.fetch("/api/v1/whoami", {
        headers: { authorization: `Bearer ${token}` },
      });
      assert.deepEqual([asLaptop.status, (await asLaptop.json()).code], [401, "unauthorized"]);
      const points = jsonLines(await larder(0, "points", "docs", "--json"));
      assert.deepEqual(points.slice(0, 2).map(({ pinned }) => pinned), [false, true]);
      for (
        const [path, notice] of [["docs/thesis", /current version is missing/], [
          "docs",
          /some files is missing/,
        ]]
      ) {
        const response = await server.fetch(`/download/${path}`);
        assert.match(response.headers.get("larder-notice"), notice);
        assert.ok(Buffer.from(await response.bytes()).includes("first draft"));
      }
      assert.match(
        await larder(3, "restore", "docs", "out"),
        /1 in an earlier version.*"docs\/thesis" is missing on the server/s,
      );
      assert.match(
        await larder(3, "get", "docs/thesis", "-"),
        /^first draft.*is missing on the server/s,
      );
      assert.equal(Deno.readTextFileSync(scratch.path("out/thesis")), "first draft");
    },
  );

  await t.step(
    "never puts that version over a newer file, and is whole once a client sends it",
    async () => {
      const newer = scratch.write("newer/thesis", "third draft");
      await larder(3, "restore", "docs", "newer", "--overwrite");
      await larder(1, "get", "docs/thesis", newer);
      assert.equal(Deno.readTextFileSync(newer), "third draft");
      await larder(0, ...SYNC);
      await larder(0, "verify");
      await larder(0, "restore", "docs", "whole");
      assertSameTree(scratch.path("whole"), scratch.path("docs"));
    },
  );

  await t.step("keeps what a data directory lacks that was put back from a snapshot", async () => {
    await server.stop();
    cpSync(server.data, scratch.path("snapshot"), { recursive: true });
    await server.restart();
    scratch.write("docs/newest", "newest of all");
    await larder(0, ...SYNC);
    await copied();
    await loseDisk();
    renameSync(scratch.path("snapshot"), server.data);
    const before = contents();
    await server.restart([...mirror, ...COOLS_AT_ONCE, "--mirror-grace", "0"]);
    await until(isAlerted, "the alert");
    await larder(0, "prune", "--keep", "all=0");
    assert.match(await larder(0, "status"), /1 copy.*is behind.*To catch up/s);
    await server.stop();
    assert.match(await admin(1, "rebuild", ...mirror), /is behind/);
    assert.equal(contents(), before);
  });
});

Deno.test("a bucket and an encrypted directory are each a whole copy, with a flipped bit in all", async () => {
  using scratch = new Scratch();
  await using s3 = new S3StandIn();
  const env = { ...s3.env, LARDER_S3_ENDPOINT: s3.url, LARDER_KEY_FILE: "key" };
  const places = ["s3://backups/p", scratch.path("a, b")];
  const args = ["--mirror-encrypt", ...COOLS_AT_ONCE];
  await using server = await startServer(scratch, {
    args,
    env: { ...env, LARDER_MIRROR: places.join() },
  });
  const { admin, copied, larder, loseDisk } = commandsOf(scratch, server, env);
  scratch.write("docs/telling name", "content");
  await larder(0, ...SYNC);
  await copied();
  assert.match(
    await larder(0, "status"),
    /3 copies(\n.*has everything; it needs the key(\n.*same disk.*)?){2}/,
  );
  await server.stop();
  await loseDisk();
  for (const [name, bytes] of s3.objects) if (!name.endsWith(".parity")) bytes[140] ^= 1;
  for (const name of readdirSync(`${places[1]}/larder-mirror`)) {
    assert.match(name, /\.enc(\.parity)?$/);
    if (!name.endsWith(".parity")) flipByte(`${places[1]}/larder-mirror/${name}`, 140, 1);
  }
  const keyless = await runServer(scratch, ["rebuild", "--data", "keyless", "--mirror", places[1]]);
  assert.match(keyless.stderr, /is encrypted.*--key-file/s);
  for (const [at, place] of places.entries()) {
    await admin(0, "rebuild", "--mirror", place);
    await using rebuilt = await startServer(scratch);
    assert.equal((await runClient(scratch, rebuilt, ["restore", "docs", `out${at}`])).code, 0);
    assertSameTree(scratch.path(`out${at}`), scratch.path("docs"));
    await rebuilt.stop();
    rmSync(server.data, { recursive: true });
  }
});

Deno.test("a place that cannot be a mirror is refused with the cause", async () => {
  using scratch = new Scratch();
  scratch.write("file", "");
  const cases = [
    [["--mirror", "data/inside"], /lies in the data directory/],
    [["--mirror", "usb", "--mirror", "./usb/"], /given twice/],
    [["--mirror", "https://user:secret@host/"], /^(?!.*secret).*not the place of a mirror/s],
    [["--mirror", "s3://bucket"], /needs --key-file/],
    [["--mirror", "file"], /Cannot use the mirror/],
    [["rebuild", "--mirror", "empty"], /no Larder store to rebuild from/],
    [["rebuild", "--at", "2030-01-01"], /--at needs --mirror/],
  ];
  await Promise.all(cases.map(async ([args, pattern], at) => {
    const { code, stderr } = await runServer(scratch, [
      ...args,
      "--data",
      at === 0 ? "data" : `data${at}`,
    ]);
    assert.notEqual(code, 0);
    assert.match(stderr, pattern);
  }));
});
