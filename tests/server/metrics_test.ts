import assert from "node:assert/strict";
import { EventReader } from "../support/events.ts";
import { serveInProcess } from "./in_process.ts";

/** A line of Prometheus's text format. */
const LINE =
  /^(# (HELP|TYPE) larder_\w+ .+|larder_[a-z_]+(\{(\w+="([^"\\\n]|\\["\\n])*",?)+\})? [\d.e+-]+|)$/;

Deno.test("metrics and restore point events reach as far as the token", async (t) => {
  await using server = await serveInProcess();
  const { secret } = await server.store.tokens.add({ name: "anna", role: "read" });
  const headers = { authorization: `Bearer ${secret}` };
  await using events = await EventReader.of(await fetch(`${server.url}/events`, { headers }));
  const started = Date.now() / 1000;
  for (const path of ['bob/"a"\\b\nc', "bob/é😀,{a}=1", "anna/docs"]) {
    const claim = { path, owner: "laptop" };
    await server.post("/passes/begin", { ...claim, host: "h", source: "/s" });
    const changes = [{ path: `${path}/f`, kind: "file", mtime: 0, chunks: [] }];
    await server.store.ingest.commit("", { changes });
    const ended = await server.post("/passes/end", { ...claim, leftOutCount: 0, leftOut: [] });
    assert.equal(ended.status, 200, ended.text);
  }
  const body = new FormData();
  body.append("file", new File(["x".repeat(5000)], "private.txt"));
  await server.admin("/upload", { method: "POST", body });
  await server.admin("/download/private.txt");
  await server.anonymous("/download/private.txt");
  await server.admin("/private", { method: "PRIVATE" });
  server.store.alerts.raise({ type: "silent", text: "Silent.", path: "bob/x" });

  await t.step("a pass is announced as a restore point", async () => {
    assert.equal((await events.next("point")).data.folder, "anna/docs");
  });

  await t.step("the admin sees everything, in valid lines and by route pattern", async () => {
    const { text, headers } = await server.admin("/metrics");
    assert.match(headers.get("content-type")!, /^text\/plain; version=0.0.4/);
    const lines = text.split("\n");
    for (const line of lines) assert.match(line, LINE);
    const expected = [
      String.raw`larder_folder_files{folder="bob/\"a\"\\b\nc"} 1`,
      'larder_folder_files{folder="bob/é😀,{a}=1"} 1',
      'larder_http_requests_total{method="GET",route="/download/*",code="200"} 1',
      'larder_http_requests_total{method="GET",route="/download/*",code="401"} 1',
      'larder_http_requests_total{method="other",route="other",code="404"} 1',
      'larder_http_request_duration_seconds_count{method="GET",route="/download/*"} 2',
      'larder_open_alerts{type="silent"} 1',
      'larder_stored_bytes{tier="cold"} 0',
      "larder_damaged_versions 0",
      "larder_last_scrub_timestamp_seconds 0",
    ];
    for (const line of expected) assert.ok(lines.includes(line), `${line} in\n${text}`);
    assert.ok(Number(/tier="hot"\} (\d+)/.exec(text)![1]) >= 5000);
    assert.match(text, /^larder_disk_free_bytes [1-9]/m);
    assert.doesNotMatch(text, /private/i);
  });

  await t.step("a prefix sees its own folders, and nothing of the server", async () => {
    const { text } = await server.anonymous("/metrics", { headers });
    const lastPass = Number(/timestamp_seconds\{folder="anna\/docs"\} (.+)/.exec(text)![1]);
    assert.ok(lastPass >= started && lastPass < started + 600, String(lastPass));
    assert.match(text, /^larder_open_alerts\{type="silent"\} 0$/m);
    assert.doesNotMatch(text, /bob|larder_http|larder_stored|larder_disk/);
  });
});
