/** What people type, through the real programs. The forms themselves are in `tests/core/`. */
import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { runServer, spawnServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";
import { manyFiles, User } from "../support/user.ts";

const wrongClock = (hours) => ({
  preload: "tests/support/wrong_clock.ts",
  env: { CLOCK_HOURS: `${hours}` },
});

async function upload(user, name, text) {
  const body = new FormData();
  body.append("file", new Blob([text]), name);
  return (await (await user.server.fetch("/upload", { method: "POST", body })).json()).files[0];
}

Deno.test("a server whose policy is in minutes by a slip starts, prunes nothing, and alerts", async () => {
  await using user = await User.start({ args: ["--keep", "monthly=12m"] });
  await upload(user, "pc/a", "first");
  await upload(user, "pc/a", "second");
  const alert = await until(async () => (await user.status()).alerts[0], "the alert");
  assert.match(`${alert.type} ${alert.text}`, /^policy Nothing is pruned.*monthly=12mo/);
  assert.match((await user.exits(2, "prune", { admin: true })).said, /monthly=12mo/);
  assert.match((await user.exits(2, "prune --keep daily=7", { admin: true })).said, /daily=7d/);
  const request = {
    method: "POST",
    body: '{"keep": "monthly=12m"}',
    headers: { "content-type": "application/json" },
  };
  assert.match((await (await user.server.fetch("/api/v1/prune", request)).json()).hint, /12mo/);
  assert.equal((await user.json("versions pc/a")).length, 2);

  await user.server.restart(["--keep", "all=7d,monthly=12mo"]);
  await until(async () => (await user.status()).alerts.length === 0, "the alert's end");
  assert.match((await user.ok("prune", { admin: true })).stdout, /each month for 12 months/);
});

Deno.test("each time that is printed selects its version", async (t) => {
  await using user = await User.start();
  user.env.TZ = "Asia/Kathmandu";
  const textAt = async (path, time) => (await user.ok(["get", path, "-", "--at", time])).stdout;
  const firstColumn = ({ stdout }) =>
    stdout.trimEnd().split("\n").map((line) => line.split("  ")[0]);

  await t.step("from ls, though another version follows at once", async () => {
    await upload(user, "pc/a", "older");
    await upload(user, "pc/a", "listed");
    const [printed] = firstColumn(await user.ok("ls pc/a"));
    await upload(user, "pc/a", "newer");
    assert.equal(await textAt("pc/a", printed), "listed");
  });

  await t.step(
    "from a listing of the past, from versions and from the page, within one second",
    async () => {
      let [one, two] = [];
      await until(async () => {
        [one, two] = [await upload(user, "pc/b", "one"), await upload(user, "pc/b", "two")];
        return one.backedUpAt.slice(0, -5) === two.backedUpAt.slice(0, -5);
      }, "two versions in one second");
      assert.equal(
        await textAt("pc/b", firstColumn(await user.ok(`ls pc/b --at ${one.backedUpAt}`))[0]),
        "one",
      );
      assert.equal(await textAt("pc/b", firstColumn(await user.ok("versions pc/b"))[1]), "one");
      const page =
        await (await user.server.fetch("/file/pc/b", { headers: { accept: "text/html" } })).text();
      const [, shown] = RegExp(`datetime="${one.backedUpAt}"[^>]*>([^<]*)`).exec(page);
      assert.equal(await textAt("pc/b", shown), "one");
      assert.equal(
        await (await user.server.fetch(`/download/pc/b?at=${encodeURIComponent(shown)}`)).text(),
        "one",
      );
    },
  );

  await t.step("from versions and points, after the history around it is pruned", async () => {
    for (const text of ["first", "pinned", "pruned", "last"]) {
      user.write({ "docs/c": text });
      await user.sync("docs");
      if (text === "first" || text === "pinned") await user.ok("pin pc/docs", { admin: true });
    }
    await user.ok("prune --keep all=0 --release-holds", { admin: true });
    for (const command of ["versions", "points"]) {
      const times = firstColumn(await user.ok(`${command} docs/c`));
      const texts = await Promise.all(times.map((time) => textAt("docs/c", time)));
      assert.deepEqual(texts, ["last", "pinned", "first"], command);
    }
  });

  await t.step("from an alert, which is in local time", async () => {
    user.write(manyFiles("many", 20, "good"));
    await user.sync("many");
    user.write(manyFiles("many", 20, "ruined"));
    await user.sync("many");
    await user.alertsOnceJudged();
    const [line] = (await user.ok("status")).stdout.match(/At least 20 files.*/);
    assert.doesNotMatch(line, /\dZ/);
    assert.equal(line.match(/\+05:45/g).length, 2);
    await user.shell(line.match(/larder restore.*/)[0], { env: { TZ: "America/Lima" } }).finished();
    assert.equal(user.read("many-recovered/0"), "good 0");
  });
});

Deno.test("a relative time is counted on the server's clock, and said back", async () => {
  await using user = await User.start(wrongClock(-50));
  await upload(user, "pc/a", "days ago");
  await user.server.stop();
  await using later = spawnServer(user.scratch, [
    "--data",
    user.server.data,
    "--port",
    `${user.server.port}`,
  ]);
  await later.waitFor(/Listening/);
  await upload(user, "pc/a", "ruined");
  const get = (time, options) => user.run(["get", "pc/a", "-", "--at", time], options);

  const skewed = await get("1h ago", wrongClock(2));
  assert.equal(skewed.stdout, "days ago");
  assert.match(skewed.stderr, /by the server's clock, which is .* behind/);
  const yesterday = await get("yesterday");
  assert.equal(yesterday.stdout, "days ago");
  assert.match(yesterday.stderr, /"yesterday" is \w{3} \d{4}-\d\d-\d\d 23:59:59/);
  assert.match((await get("03/04/2026")).stderr, /ambiguous/);
  assert.match((await get("tomorrow")).stderr, /in the future/);
  const early = await get("last week");
  assert.equal(early.code, 1);
  assert.equal((await get(/first backup.* on (\S+)\./.exec(early.stderr)[1])).stdout, "days ago");
});

Deno.test("paths, names and addresses", async (t) => {
  await using user = await User.start();
  user.write({
    "Docs/B\u00e4r.pdf": "first",
    "Docs/gone": "g",
    "Docs/private/key": "k",
    "Docs/#recycle/x": "x",
  });

  await t.step(
    "--exclude takes paths, and one that matches nothing is remarked on once",
    async () => {
      const line = `sync Docs --once --exclude ${
        user.path("Docs/private")
      } --exclude #recycle --exclude Privat`;
      assert.deepEqual((await user.ok(line)).stderr.match(/matches --exclude \S+/g), [
        'matches --exclude "Privat"',
      ]);
      assert.equal((await user.ok(line)).stderr, "");
      assert.deepEqual((await user.json("ls pc/Docs")).map(({ path }) => path), [
        "pc/Docs/B\u00e4r.pdf",
        "pc/Docs/gone",
      ]);
      user.remove("Docs/gone");
      user.write({ "Docs/B\u00e4r.pdf": "second" });
      await user.ok(line);
    },
  );

  await t.step("--version with a number is never the program's", async () => {
    const { version } = (await user.json(["versions", "Docs/B\u00e4r.pdf"])).at(-1);
    await user.ok(`restore Docs/B\u00e4r.pdf old.pdf --version ${version}`);
    assert.equal(user.read("old.pdf"), "first");
    await user.exits(2, `ls pc/Docs --version ${version}`);
    await user.exits(2, "restore Docs/gone elsewhere --version");
    for (const line of ["ls --version", "restore --version", "restore -V"]) {
      assert.match((await user.ok(line)).stdout, /^\d+\.\d+/);
    }
  });

  await t.step(
    "a near match is offered, by the pages too, but none outside the token's reach",
    async () => {
      for (
        const [typed, meant] of [["pc\\Docs", "pc/Docs"], ["pc/docs", "pc/Docs"], [
          "pc/Docs/Ba\u0308r.pdf",
          "pc/Docs/B\u00e4r.pdf",
        ]]
      ) {
        for (const options of [{ cwd: "Docs" }, { admin: true }]) {
          assert.ok(
            (await user.exits(1, ["ls", typed], options)).said.includes(`Did you mean "${meant}"?`),
            typed,
          );
        }
      }
      const page = await user.server.fetch("/list/PC/docs", { headers: { accept: "text/html" } });
      assert.match(await page.text(), /Did you mean &quot;pc\/Docs/);
      const token = (await user.ok("token add PC", { admin: true })).stdout.trim();
      assert.doesNotMatch(
        (await user.exits(1, "ls PC/Docs", { env: { LARDER_TOKEN: token } })).said,
        /"pc/,
      );
    },
  );

  await t.step("a deleted file is said to be so, with a command that brings it back", async () => {
    for (const [typed, cwd] of [["pc/Docs/gone", "elsewhere"], ["gone", "Docs"]]) {
      const { stderr } = await user.exits(1, `get ${typed} -`, { cwd });
      assert.match(stderr, /was deleted on \d{4}-/);
      await user.shell(/To get it back: (.*)/.exec(stderr)[1], { cwd }).finished();
      assert.equal(user.read(`${cwd}/gone`), "g");
    }
  });

  await t.step(
    "a pattern gives a script what it got and a hint, and the page its matches",
    async () => {
      const { stdout, stderr } = await user.ok("find *.PDF");
      assert.deepEqual([stdout, /--pattern/.test(stderr)], ["", true]);
      assert.equal((await user.json("find *.PDF --pattern --in Docs")).length, 1);
      const page = await user.server.fetch("/search/pc?q=*.pdf", {
        headers: { accept: "text/html" },
      });
      assert.match(await page.text(), /as a pattern[^]*B\u00e4r\.pdf/);
    },
  );

  await t.step("login finds the server in what is pasted", async () => {
    const { port, url } = user.server;
    for (
      const typed of [`localhost:${port}`, `${url}/sign-in?code=abc`, `${url}/list/pc/Docs?at=now`]
    ) {
      assert.match((await user.json(["login", typed]))[0].url, RegExp(`^http://[\\w.]+:${port}$`));
    }
    await user.ok("logout");
  });

  await t.step("what was copied along with a token is named, and the token is not", async () => {
    const { token } = user.address;
    for (
      const [text, cause] of [[`"${token}"\n`, /quotes/], [
        `export LARDER_TOKEN=${token}`,
        /name of a variable/,
      ]]
    ) {
      user.write({ token: text });
      const { said } = await user.exits(1, "ls --token-file token");
      assert.deepEqual([cause.test(said), said.includes(token)], [true, false], said);
      const page = await fetch(`${user.server.url}/sign-in`, {
        method: "POST",
        body: new URLSearchParams({ token: text }),
      });
      assert.match(await page.text(), cause);
    }
  });

  await t.step("a device may have a name as people write it", async () => {
    const token = (await user.ok(["token", "add", "Kids' laptop"], { admin: true })).stdout.trim();
    const options = { env: { LARDER_TOKEN: token } };
    assert.equal(
      (await user.json("sync Docs --once --limit-rate 100Mbit", options))[0].path,
      "Kids' laptop/Docs",
    );
    await user.ok(["token", "revoke", "Kids' laptop"], { admin: true });
    await user.exits(1, "ls", options);
  });
});

Deno.test("the server's settings take ~ and lists, and refuse a path that a slip has bent", async () => {
  using scratch = new Scratch();
  const dataOf = async (args, options) => {
    await using server = spawnServer(scratch, args, options);
    return (await server.waitFor(/The data directory is (.*)\n/))[1];
  };
  const config = scratch.write(
    "c.json",
    '{"data": "~/a", "allow-host": ["x.test", "y.test"], "cold-after": "2 Hrs"}',
  );
  {
    await using server = spawnServer(scratch, ["--config", config]);
    const [, port] = await server.waitFor(/Listening on \S+:(\d+)/);
    for (const [host, status] of [["x.test", 200], ["y.test", 200], ["z.test", 403]]) {
      using connection = await Deno.connect({ hostname: "127.0.0.1", port: Number(port) });
      await connection.write(
        new TextEncoder().encode(`GET /health HTTP/1.0\r\nHost: ${host}\r\n\r\n`),
      );
      const answer = new Uint8Array(100);
      await connection.read(answer);
      assert.equal(Number(new TextDecoder().decode(answer).split(" ")[1]), status, host);
    }
  }
  assert.equal(await dataOf(["--config", config]), scratch.path("home/a"));
  assert.equal(await dataOf(["--data=~/b"]), scratch.path("home/b"));
  assert.equal(await dataOf([], { env: { LARDER_DATA: "~/c" } }), scratch.path("home/c"));
  // Release 0.1 kept the backups of such a setting here.
  assert.equal(scratch.mkdir("~/a"), await dataOf(["--config", config]));

  for (const [data, cause] of [["D:\\backup\\new", /backslash/], ["$HOME/x", /only a shell/]]) {
    const { code, stderr } = await runServer(scratch, [
      "--config",
      scratch.write("c.json", `{"data": "${data}"}`),
    ]);
    assert.deepEqual([code, cause.test(stderr)], [2, true], stderr);
  }
});

Deno.test("a folder that was renamed or moved is offered its history", async () => {
  await using user = await User.start();
  user.write({ "docs/a": "first", "docs/secret": "s" });
  await user.ok("add docs --exclude secret --settle 0");
  const client = user.spawn("sync");
  await client.waitFor(/Watching/);
  Deno.renameSync(user.path("docs"), user.path("papers"));
  const [, command] = await client.waitFor(/renamed to .* To go on with its history: (.*)\n/);
  assert.doesNotMatch(client.stderr, /--allow-empty/);
  assert.ok((await user.exits(2, "add papers")).said.includes(command));
  assert.equal((await user.shell(command).finished()).code, 0);
  user.write({ "papers/a": "second" });
  await user.untilStored("pc/docs/a", "second");
  assert.equal(await user.stored("pc/docs/secret"), undefined);
  await client.stop();

  // As on another disk, where it is another directory with the same files.
  user.write({ "disk/notes/a": "second", "unrelated/b": "b" });
  user.remove("papers");
  assert.equal((await user.ok("sync unrelated --once")).stderr, "");
  assert.match((await user.ok("sync disk/notes --once")).stderr, /--as pc\/docs --take-over/);
});

Deno.test("the user's own exclusion raises no alarm, and a thief gains nothing by claiming one", async (t) => {
  await using user = await User.start();
  const untilPinned = (folder, time) =>
    until(
      async () =>
        (await user.json(`points ${folder}`)).some((each) => each.pinned && each.time === time),
      "a pin",
    );

  await t.step("the state before it is kept, whatever the policy", async () => {
    user.write({
      ...manyFiles("code/node_modules", 40, "module"),
      ...manyFiles("code/src", 12, "source"),
    });
    const before = await user.sync("code");
    user.write({ "code/.larderignore": "node_modules\n" });
    await user.sync("code");
    await untilPinned("code", before);
    assert.deepEqual(await user.alertsOnceJudged(), []);
    await user.ok("prune --keep all=0 --release-holds", { admin: true });
    assert.equal((await user.ok(`get code/node_modules/7 - --at ${before}`)).stdout, "module 7");
  });

  await t.step("an attack just after it is still an alarm", async () => {
    user.write(manyFiles("code/src", 12, "encrypted"));
    await user.sync("code");
    assert.deepEqual((await user.alertsOnceJudged()).map(({ path }) => path), ["pc/code"]);
  });

  await t.step("so is new content that is called intended, and excluding everything", async () => {
    user.write({
      ...manyFiles("forged", 20, "good"),
      ...manyFiles("emptied", 20, "good"),
      junk: "junk",
    });
    for (const folder of ["forged", "emptied"]) await user.sync(folder);
    await user.ok("put junk");
    const chunks = [hash("sha256", "junk")];
    const changes = Object.keys(manyFiles("pc/forged", 20, ""))
      .map((path) => ({ path, kind: "file", mtime: 0, chunks, intended: true }));
    const headers = {
      authorization: `Bearer ${user.address.token}`,
      "content-type": "application/json",
    };
    const answer = await user.server.fetch("/api/v1/commits", {
      method: "POST",
      headers,
      body: JSON.stringify({ changes }),
    });
    assert.equal(answer.status, 200, await answer.text());
    await user.sync("emptied", "--exclude", "*");
    await until(async () => (await user.status()).alerts.length === 3, "both alarms");
  });
});
