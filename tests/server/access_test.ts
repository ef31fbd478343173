/** Who may use which route. A new route needs one row in `TABLE`. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { DRAFT_PIECE_CHUNKS } from "../../lib/core/limits.ts";
import { assertAsDescribed } from "../support/openapi.ts";
import { runClient } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { metadata, TUS } from "../support/tus.ts";
import { serveInProcess, TOKEN } from "./in_process.ts";

const SECRET = "only-for-anna";
const FILE = `anna/${SECRET}.txt`;
const CHUNK = hash("sha256", SECRET);
const CLAIM = { path: "anna/folder", owner: "laptop" };

/** The roles that each kind of route lets in. */
const ROLES = { read: ["read", "backup", "admin"], write: ["backup", "admin"], admin: ["admin"] };

interface Row {
  needs: "nothing" | keyof typeof ROLES;
  /** A request about the subtree `anna`. By default, the route's own path. */
  url?: string;
  /** Anything but a form or bytes is sent as JSON. */
  body?: unknown;
  headers?: Record<string, string>;
  /** For those who may. 200 by default. */
  status?: number;
  /** For a `backup` token of another prefix. 403 by default. */
  outsider?: number;
}

// deno-fmt-ignore
const TABLE: Record<string, Row> = {
  "GET /health": { needs: "nothing" },
  "GET /sign-in": { needs: "nothing" },
  "POST /sign-in": { needs: "nothing", status: 401 },
  "POST /sign-out": { needs: "nothing", status: 303 },
  "GET /assets/:name": { needs: "nothing", url: "/assets/style.css" },
  "GET /": { needs: "read", outsider: 200 },
  "GET /events": { needs: "read", outsider: 200 },
  "GET /metrics": { needs: "read", outsider: 200 },
  "GET /list/*": { needs: "read", url: "/list/anna" },
  "GET /search/*": { needs: "read", url: "/search?q=only", outsider: 200 },
  "GET /file/*": { needs: "read", url: `/file/${FILE}` },
  "GET /diff/*": { needs: "read", url: `/diff/${FILE}?from=VERSION&to=VERSION` },
  "GET /download/*": { needs: "read", url: `/download/${FILE}` },
  "POST /upload": { needs: "write", url: "/upload?dir=anna", body: form("new.txt") },
  "ALL /tus/*": { needs: "write", url: "/tus/", headers: tusInto("anna"), status: 201 },
  "POST /api/v1/passes/begin": { needs: "write", body: { ...CLAIM, host: "h", source: SECRET } },
  "POST /api/v1/passes/end": { needs: "write", body: { ...CLAIM, leftOutCount: 0, leftOut: [] } },
  "POST /api/v1/passes/fail": { needs: "write", body: { ...CLAIM, reason: "it exited with 1" } },
  "POST /api/v1/folders/retire": { needs: "write", body: CLAIM },
  "POST /api/v1/chunks/missing": { needs: "write", body: { chunks: [CHUNK] }, outsider: 200 },
  "POST /api/v1/chunks": { needs: "write", body: batch("new"), outsider: 200 },
  "POST /api/v1/drafts": { needs: "write", body: draft(), outsider: 409 },
  "POST /api/v1/commits": { needs: "write", body: { changes: [change("anna/copy")] } },
  "POST /api/v1/chunks/read": { needs: "read", body: { chunks: [CHUNK] }, outsider: 200 },
  "GET /api/v1/entries": { needs: "read", url: "/api/v1/entries?path=anna" },
  "GET /api/v1/versions": { needs: "read", url: `/api/v1/versions?path=${FILE}` },
  "GET /api/v1/find": { needs: "read", url: "/api/v1/find?text=only", outsider: 200 },
  "GET /api/v1/parts": { needs: "read", url: "/api/v1/parts?version=VERSION", outsider: 404 },
  "GET /api/v1/rules": { needs: "write", outsider: 200 },
  "GET /api/v1/status": { needs: "read", outsider: 200 },
  "GET /api/v1/progress": { needs: "read", outsider: 200 },
  "POST /api/v1/verify": { needs: "admin" },
  "GET /api/v1/verify": { needs: "admin" },
  "GET /api/v1/points": { needs: "read", url: `/api/v1/points?path=${CLAIM.path}` },
  "POST /api/v1/pin": { needs: "admin", body: { path: CLAIM.path } },
  "POST /api/v1/unpin": { needs: "admin", body: { path: CLAIM.path } },
  "POST /api/v1/prune": { needs: "admin", body: { keep: "all=1d" } },
  "POST /api/v1/purge": { needs: "admin", body: { path: FILE } },
  "POST /api/v1/removals": { needs: "admin", body: { id: "unknown" }, status: 404 },
  "POST /api/v1/alerts/dismiss": { needs: "admin", body: { id: "none" }, status: 404 },
  "POST /api/v1/alerts/test": { needs: "admin", body: {}, status: 409 },
  "GET /api/v1/whoami": { needs: "read", outsider: 200 },
  "GET /api/v1/tokens": { needs: "admin" },
  "POST /api/v1/tokens": { needs: "admin", body: { name: "new" } },
  "POST /api/v1/tokens/revoke": { needs: "admin", body: { name: "new" } },
  "POST /pin/*": { needs: "admin", url: `/pin/${CLAIM.path}`, status: 303 },
  "POST /verify": { needs: "admin", status: 303 },
  "GET /devices": { needs: "admin" },
  "POST /devices": { needs: "admin", body: Buffer.from("name=phone") },
  "POST /devices/revoke": { needs: "admin", body: Buffer.from("name=phone"), status: 303 },
};

function form(name: string): FormData {
  const body = new FormData();
  body.append("file", new File([SECRET], name));
  return body;
}

function tusInto(dir: string): Record<string, string> {
  return { ...TUS, "upload-length": "1", ...metadata({ filename: "a", dir }) };
}

function batch(text: string): Uint8Array {
  const size = text.length.toString(16).padStart(8, "0");
  return Uint8Array.fromHex(hash("sha256", text) + size + new TextEncoder().encode(text).toHex());
}

function draft(): object {
  return { draft: "a-long-list", offset: 0, chunks: Array(DRAFT_PIECE_CHUNKS).fill(CHUNK) };
}

function change(path: string): object {
  return { path, kind: "file", mtime: 0, chunks: [CHUNK] };
}

function expectedStatuses({ needs, status = 200, outsider = 403 }: Row): Record<string, number> {
  const isOpen = needs === "nothing";
  const strangers = ["none", "wrong", "revoked"].map((name) => [name, isOpen ? status : 401]);
  const roles = ROLES.read.map((
    role,
  ) => [role, isOpen || ROLES[needs].includes(role) ? status : 403]);
  return { ...Object.fromEntries([...strangers, ...roles]), outsider: isOpen ? status : outsider };
}

Deno.test("every route admits the roles that it should, and only within their prefix", async (t) => {
  using scratch = new Scratch();
  await using server = await serveInProcess();
  const registered = server.routes.map(({ method, path }) => `${method} ${path}`);
  assert.deepEqual(Object.keys(TABLE).sort(), registered.sort(), "each route needs one row");

  async function token(...args: string[]): Promise<string> {
    const done = await runClient(scratch, { url: server.url, token: TOKEN }, ["token", ...args]);
    assert.equal(done.code, 0, done.stderr);
    return done.stdout.trim();
  }
  const [read, backup, admin, revoked, outsider] = await Promise.all([
    token("add", "reader", "--path", "anna", "--role", "read"),
    token("add", "laptop", "--path", "anna"),
    token("add", "owner", "--role", "admin"),
    token("add", "stolen", "--role", "admin"),
    // As text, though not as a path, this prefix begins the other.
    token("add", "ann"),
  ]);
  await token("revoke", "stolen");
  const tokens = { none: "", wrong: `${backup}0`, revoked, read, backup, admin, outsider };
  const { json } = await server.anonymous("/upload?dir=anna", {
    method: "POST",
    body: form(`${SECRET}.txt`),
    headers: { authorization: `Bearer ${backup}` },
  });

  let requests = 0;
  async function ask(route: string, row: Row, token: string) {
    const [method, path] = route.replace("ALL", "POST").split(" ");
    const url = server.url + (row.url ?? path).replaceAll("VERSION", json.files[0].version);
    const isRaw = row.body instanceof FormData || row.body instanceof Uint8Array;
    const body = isRaw ? row.body as BodyInit : JSON.stringify(row.body);
    const headers = { ...row.headers, ...token && { authorization: `Bearer ${token}` } };
    // Each from an address of its own, or the refusals would be slowed down.
    const peer = { address: `2001:db8::${requests++}`, isTls: false };
    const response = await server.app(new Request(url, { method, headers, body }), peer);
    const isEndless = response.headers.get("content-type")?.startsWith("text/event-stream");
    let text = "";
    if (isEndless) await response.body!.cancel();
    // Piece by piece, because the server reuses the memory that it sends from.
    else for await (const piece of response.body ?? []) text += new TextDecoder().decode(piece);
    assertAsDescribed(method, path, { sent: row.body, status: response.status, text });
    return { status: response.status, text };
  }

  for (const [route, row] of Object.entries(TABLE)) {
    await t.step(route, async () => {
      const statuses = {};
      for (const [name, token] of Object.entries(tokens)) {
        const { status, text } = await ask(route, row, token);
        statuses[name] = status;
        if (ROLES.read.includes(name) || row.url?.includes(SECRET)) continue;
        assert.doesNotMatch(text, new RegExp(SECRET), `${name} learns too much`);
      }
      assert.deepEqual(statuses, expectedStatuses(row));
    });
  }

  await t.step("knowing a chunk's hash gives another prefix nothing", async () => {
    const asked = (route: string, body: object) => ask(route, { needs: "write", body }, outsider);
    const missing = await asked("POST /api/v1/chunks/missing", { chunks: [CHUNK] });
    assert.deepEqual(JSON.parse(missing.text), { missing: [CHUNK] });
    const commit = await asked("POST /api/v1/commits", { changes: [change("ann/copy")] });
    assert.equal(commit.status, 409);
  });
});
