import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { downloadText } from "../client/backup/backed_up.ts";
import { clientOf } from "../client/backup/in_process.ts";
import { PROJECT, Running, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";
import { larder, run } from "./outside.ts";

const POINTS = 25;
const GIT = "git -C work/repo -c user.name=a -c user.email=a@example.org -c gc.autoDetach=false";

/** It has no timeout for locks, so any lock of the backup's would end it. */
const writer = (name: string, mode: string) =>
  `{ echo "PRAGMA journal_mode = ${mode}; PRAGMA wal_autocheckpoint = 200;
    CREATE TABLE note (tag, body); CREATE INDEX by_tag ON note (tag);"
  until [ -e stop ]; do
    echo "BEGIN; INSERT INTO note VALUES (randomblob(20), randomblob(900)), (randomblob(20), randomblob(900));
      UPDATE note SET tag = randomblob(20) WHERE rowid = abs(random()) % 100; COMMIT;"
    sleep 0.005
  done; } | sqlite3 -bail work/${name}.db`;

const AT_WORK = [
  writer("wal", "wal"),
  writer("rollback", "delete"),
  `n=0; until [ -e stop ]; do
    n=$((n + 1)); echo $n > work/repo/file$((n % 9)); ${GIT} add .; ${GIT} commit -qm $n
    if [ $((n % 25)) = 0 ]; then ${GIT} gc -q; fi
    sleep 0.1
  done`,
  "until [ -e stop ]; do echo a line; sleep 0.002; done >> work/log",
];

Deno.test("while sqlite3 and git are at work, each restore point passes their checks or says so", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const client = clientOf(scratch, server);
  await run(scratch, "sh", "-ec", `git init -q work/repo; ${GIT} commit -q --allow-empty -m first`);
  await using programs = new AsyncDisposableStack();
  programs.defer(() => void scratch.write("stop", ""));
  const working = AT_WORK.map((script) =>
    programs.use(new Running(scratch, "sh", ["-ec", script], { timeoutMs: 240_000 }))
  );
  await until(() => existsSync(scratch.path("work/repo/file5")), "the work to begin");
  await larder(scratch, server, "sync", "work", "--as", "work", "--once").catch((error) =>
    assert.match(error.message, /not whole/)
  );
  const points = async () => (await client.api.points("work", {})).points;
  {
    await using _watching = spawnClient(scratch, server, [
      "sync",
      "work",
      "--as",
      "work",
      "--settle",
      "300ms",
    ]);
    await until(async () => (await points()).length >= POINTS, "restore points", 200_000);
  }
  scratch.write("stop", "");
  for (const program of working) {
    const { code, stderr } = await program.finished();
    assert.deepEqual([code, stderr], [0, ""]);
  }

  const all = await points();
  for (const [n, { time }] of all.entries()) {
    const { gaps } = await client.restore("work", `${n}`, { at: time });
    const named = gaps.flatMap(({ paths }) => paths.map(({ path }) => path));
    const isNamed = (name: string) => named.some((path) => path.startsWith(`work/${name}`));
    assert.ok(!isNamed("log"), "A log that only grows is whole.");
    for (const name of ["wal.db", "rollback.db"].filter((name) => !isNamed(name))) {
      const sql = "PRAGMA integrity_check; SELECT count(*) > 0 AND count(*) % 2 = 0 FROM note";
      assert.equal(await run(scratch, "sqlite3", `${n}/${name}`, sql), "ok\n1\n");
    }
    if (!isNamed("repo")) await run(scratch, "git", "-C", `${n}/repo`, "fsck", "--strict");
  }
  const broken = all.filter(({ gaps }) => gaps);
  console.log(`${all.length - broken.length} of ${all.length} restore points are whole.`);
  assert.ok(broken.length <= all.length / 5, JSON.stringify(broken));
});

const LIBC = {
  open: { parameters: ["buffer", "i32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  mmap: { parameters: ["pointer", "usize", "i32", "i32", "i32", "i64"], result: "pointer" },
  munmap: { parameters: ["pointer", "usize"], result: "i32" },
} as const;

Deno.test("a write through a mapping is backed up, also where the mapping cannot be seen", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const library = Deno.dlopen("libc.so.6", LIBC);
  using cleanup = new DisposableStack();
  cleanup.defer(() => library.close());
  const inMemory = Deno.makeTempDirSync({ dir: "/dev/shm" });
  cleanup.defer(() => Deno.removeSync(inMemory, { recursive: true }));
  const { open, close, mmap, munmap } = library.symbols;
  // Another user sees nothing of this process in /proc.
  const cases = [[scratch.mkdir("seen"), undefined], [inMemory, undefined], [
    scratch.mkdir("unseen"),
    65534,
  ]];
  const isOverlay = (await run(scratch, "stat", "-fc", "%T", ".")).includes("overlay");
  for (const [n, [folder, uid]] of cases.slice(0, isOverlay ? 2 : 3).entries()) {
    Deno.writeTextFileSync(`${folder}/f`, "0");
    const descriptor = open(new TextEncoder().encode(`${folder}/f\0`), 2);
    const address = mmap(null, 1n, 3, 1, descriptor, 0n);
    close(descriptor);
    const memory = new Uint8Array(Deno.UnsafePointerView.getArrayBuffer(address, 1));
    for (const text of ["1", "2", "3"]) {
      memory[0] = text.charCodeAt(0);
      if (text === "3") munmap(address, 1n);
      const { code, stderr } = await spawnClient(scratch, server, [
        "sync",
        folder,
        "--as",
        `m${n}`,
        "--once",
      ], { uid }).finished();
      assert.equal(code, 0, stderr);
      assert.equal(await downloadText(server, `m${n}/f`), text, folder);
    }
  }
});

Deno.test("a listing that fails halfway deletes nothing", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  for (let n = 0; n < 600; n++) scratch.write(`docs/sub/${"x".repeat(100)}${n}`, "");
  const sync = ["sync", "docs", "--as", "docs", "--once"];
  await larder(scratch, server, ...sync);
  const failing = [
    "-f",
    "-qq",
    "-o",
    "/dev/null",
    "-P",
    scratch.path("docs/sub"),
    "-e",
    "inject=getdents64:error=EIO:when=2",
  ];
  const client = [
    Deno.execPath(),
    "run",
    "-A",
    "--config",
    `${PROJECT}/deno.json`,
    `${PROJECT}/client.ts`,
  ];
  const env = { LARDER_SERVER: server.url, LARDER_TOKEN: server.token };
  const { code, stderr } = await new Running(scratch, "strace", [...failing, ...client, ...sync], {
    env,
  }).finished();
  assert.deepEqual([code, stderr], [3, 'Left out "sub": input/output error.\n']);
  assert.equal((await clientOf(scratch, server).api.status()).files, 600);
});
