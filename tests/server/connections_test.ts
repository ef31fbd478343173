import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { listen } from "../../lib/server/listener.ts";
import { PROJECT, Running } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

const HALF = "GET /health HTTP/1.1\r\nHost: 127.0.0.1\r\n";

async function send(url, bytes) {
  const socket = connect(new URL(url).port, "127.0.0.1").on("error", () => {});
  await once(socket, "connect");
  socket.write(bytes);
  return socket;
}

Deno.test("headers that never end cost their connection, and a slow answer does not", async () => {
  const asked = Promise.withResolvers();
  const mayAnswer = Promise.withResolvers();
  const answer = ({ url }) =>
    url.endsWith("slow")
      ? (asked.resolve(), mayAnswer.promise)
      : Promise.resolve(new Response("quick"));
  await using listener = listen({ host: "127.0.0.1", port: 0, stallMs: 300 }, answer, () => {});
  const slow = fetch(`${listener.url}/slow`);
  await asked.promise;
  const heard = await Promise.all(
    ["", HALF, `${HALF}\r\n${HALF}`].map((bytes) => send(listener.url, bytes).then(text)),
  );
  assert.deepEqual(heard.map((each) => each.endsWith("quick")), [false, false, true]);
  mayAnswer.resolve(new Response("at last"));
  assert.equal(await (await slow).text(), "at last");
});

Deno.test("more silent connections than descriptors lock nobody out", async () => {
  using scratch = new Scratch();
  const command = [
    Deno.execPath(),
    "run",
    "-A",
    `${PROJECT}/server.ts`,
    "--data",
    "data",
    "--port",
    "0",
  ];
  await using server = new Running(scratch, "sh", [
    "-c",
    'ulimit -n 256 && exec "$@"',
    "sh",
    ...command,
  ], {});
  const [, url] = await server.waitFor(/Listening on (\S+)\s/);
  using held = new DisposableStack();
  for (let i = 0; i < 300; i++) held.adopt(await send(url, HALF), (socket) => socket.destroy());
  assert.deepEqual(await (await fetch(`${url}/health`)).json(), { status: "ok" });
});
