import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  deadEnd,
  type Finished,
  runClient,
  spawnClient,
  startServer,
} from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

/** The cause and the next step, and so no stack trace. */
function assertFails({ code, stdout, stderr }: Finished, status: number, message: RegExp): void {
  assert.match(stderr, /^error: .+\n.+\n$/);
  assert.match(stderr, message);
  assert.deepEqual([code, stdout], [status, ""]);
}

/** Some other web service, which notes the credentials that it is sent. */
function otherService(answer: () => Response) {
  const credentials: (string | null)[] = [];
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, ({ headers }) => {
    credentials.push(headers.get("authorization"));
    return answer();
  });
  const url = `http://127.0.0.1:${server.addr.port}`;
  return { url, credentials, [Symbol.asyncDispose]: () => server.shutdown() };
}

Deno.test("wrong usage gets one message before any server is asked", async () => {
  using scratch = new Scratch();
  const cases: [string[], number, RegExp][] = [
    [["ls", "--recusive"], 2, /unknown option '--recusive'/],
    [["restore", "a", "b", "--at", "2026-02-30"], 2, /"2026-02-30" is not a time/],
    [["restore", "a", ""], 2, /target is empty/],
    [["ls", "--server", "ftp://localhost:1"], 2, /not the address of a server/],
    [["ls", "a/../b"], 1, /holds the name "\.\."/],
    [["ls", "--token-file", "absent"], 1, /Cannot read the token file/],
  ];
  await Promise.all(cases.map(async ([args, status, message]) => {
    const finished = await runClient(scratch, undefined, args);
    const stderr = finished.stderr.replace(/\(Did you mean.*\n/, "");
    assertFails({ ...finished, stderr }, status, message);
  }));
});

Deno.test("a server that is down fails a command at once", async () => {
  using scratch = new Scratch();
  const finished = await runClient(scratch, { url: deadEnd() }, ["status"]);
  assertFails(finished, 1, /Cannot reach the server at http:\/\/127[^]*--server/);
});

Deno.test("a service that is not Larder is called that", async () => {
  using scratch = new Scratch();
  const answers = [
    () => new Response("<h1>Hello</h1>", { headers: { "content-type": "text/html" } }),
    () => new Response("Not found", { status: 404 }),
    () => Response.json({ hello: "world" }),
  ];
  await Promise.all(answers.map(async (answer) => {
    await using service = otherService(answer);
    assertFails(await runClient(scratch, service, ["ls"]), 1, /is not a Larder server/);
  }));
});

Deno.test("a client finds its server and token", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const assertConnects = ({ code, stdout, stderr }: Finished) => {
    assert.equal(code, 0, stderr);
    assert.ok(stdout.includes(`at ${server.url} holds`), stdout);
  };

  await t.step("a local server needs no flags, and may be named", async () => {
    assertConnects(await runClient(scratch, undefined, ["status"]));
    const named = ["status", "--server", `http://localhost:${server.port}/`];
    assertConnects(await runClient(scratch, undefined, named));
  });

  await t.step("the admin token goes to no other address, and to no proxy", async () => {
    await using service = otherService(() => new Response(null, { status: 404 }));
    await runClient(scratch, service, ["status"], { env: { LARDER_ADMIN_TOKEN: server.token } });
    const env = { HTTP_PROXY: service.url, NO_PROXY: undefined, no_proxy: undefined };
    assertConnects(await runClient(scratch, undefined, ["status"], { env }));
    assert.deepEqual(service.credentials, [null]);
  });

  await t.step("a wrong token is named by its source, not shown", async () => {
    const finished = await runClient(scratch, { url: server.url, token: "hunter2" }, ["status"]);
    assertFails(finished, 1, /does not accept the token in LARDER_TOKEN/);
    assert.doesNotMatch(finished.stderr, /hunter2/);
  });

  await t.step("a token file beats the variable, however it was saved", async () => {
    scratch.write("token", Buffer.from(`\uFEFF${server.token}\r\n`, "utf16le"));
    const args = ["status", "--token-file", "token"];
    assertConnects(await runClient(scratch, { url: server.url, token: "wrong" }, args));
  });

  await t.step(
    "a watching client follows its server to another port, and says so once",
    async () => {
      scratch.write("in/a", "a");
      await using client = spawnClient(scratch, undefined, ["sync", "in", "--settle", "0"]);
      await client.waitFor(/Watching/);
      await server.stop();
      scratch.write("in/b", "b");
      await client.waitFor(/Waiting for the server/);
      await using moved = await startServer(scratch);
      await client.waitFor(new RegExp(`${moved.port} is back`));
      assert.equal(await client.stop("SIGINT"), 0);
      assert.equal(client.stderr.match(/Waiting for the server|is back/g)?.length, 2);
    },
  );
});
