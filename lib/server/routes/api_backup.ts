/** The half of the client's protocol that takes backups. See docs/api.md. */
import { parseBatch } from "../../core/batch.ts";
import { BatchBuffer } from "../../core/buffers.ts";
import type { FileRules } from "../../core/file_rules.ts";
import { API } from "../../core/protocol.ts";
import type { Store } from "../../store/store.ts";
import { jsonResponse, readBatch } from "../http/batches.ts";
import { readJson } from "../http/request.ts";
import { requireWithin, type Route, type RouteContext } from "../route.ts";
import { BEGIN_PASS, CHUNK_LIST, COMMIT, DRAFT_PIECE, END_PASS } from "./api_schemas.ts";

export function backupRoutes(store: Store, { maxFileSize, allowedTypes }: FileRules): Route[] {
  // What is given may be all of the server's settings, and this goes to clients.
  const rules = { maxFileSize, allowedTypes };
  return [
    { method: "GET", path: `${API}/rules`, access: "write", handle: (c) => jsonResponse(c, rules) },

    post("/passes/begin", async (c) => {
      const pass = await readJson(c, BEGIN_PASS);
      requireWithin(c, pass.path);
      const { reportEvery } = store.monitor;
      return { ...await store.folders.begin(pass, c.var.caller.prefix), rules, reportEvery };
    }),

    post("/chunks/missing", async (c) => {
      const { chunks } = await readJson(c, CHUNK_LIST);
      return { missing: store.ingest.missing(c.var.caller.prefix, chunks) };
    }),

    post("/chunks", async (c) => {
      using buffer = new BatchBuffer();
      const chunks = parseBatch(await readBatch(c, buffer));
      await store.ingest.addChunks(c.var.caller.prefix, chunks, c.var.caller);
      return { stored: chunks.length };
    }),

    post("/drafts", async (c) => {
      await store.ingest.addDraftPiece(
        c.var.caller.prefix,
        await readJson(c, DRAFT_PIECE),
        c.var.caller,
        rules,
      );
      return {};
    }),

    post("/commits", async (c) => {
      const commit = await readJson(c, COMMIT);
      if (commit.folder) requireWithin(c, commit.folder.path);
      for (const { path } of commit.changes) requireWithin(c, path);
      return store.ingest.commit(c.var.caller.prefix, commit, c.var.caller, rules);
    }),

    post("/passes/end", async (c) => {
      const pass = await readJson(c, END_PASS);
      requireWithin(c, pass.path);
      return store.folders.end(pass);
    }),
  ];
}

function post(path: string, answer: (c: RouteContext) => Promise<object>): Route {
  return {
    method: "POST",
    path: API + path,
    access: "write",
    handle: async (c) => jsonResponse(c, await answer(c)),
  };
}
