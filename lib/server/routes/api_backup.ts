/** The half of the client's protocol that takes backups. See docs/api.md. */
import { parseBatch } from "../../core/batch.ts";
import { BatchBuffer } from "../../core/buffers.ts";
import type { FileRules } from "../../core/file_rules.ts";
import { ATTRIBUTE_NAMES } from "../../core/metadata.ts";
import { API } from "../../core/protocol.ts";
import type { Store } from "../../store/store.ts";
import { jsonResponse, readBatch } from "../http/batches.ts";
import { readJson } from "../http/request.ts";
import { requireWithin, type Route } from "../route.ts";
import { apiPost } from "./api_post.ts";
import {
  BEGIN_PASS,
  CHUNK_LIST,
  CLAIM,
  COMMIT,
  DRAFT_PIECE,
  END_PASS,
  FAILED_PASS,
} from "./api_schemas.ts";

export function backupRoutes(store: Store, { maxFileSize, allowedTypes }: FileRules): Route[] {
  // What is given may be all of the server's settings, and this goes to clients.
  const rules = { maxFileSize, allowedTypes };
  return [
    { method: "GET", path: `${API}/rules`, access: "write", handle: (c) => jsonResponse(c, rules) },

    apiPost("/passes/begin", "write", async (c) => {
      const pass = await readJson(c, BEGIN_PASS);
      requireWithin(c, pass.path);
      const { reportEvery } = store.monitor;
      return {
        ...await store.folders.begin(pass, c.var.caller.prefix, c.var.caller),
        rules,
        reportEvery,
        attributes: ATTRIBUTE_NAMES,
      };
    }),

    apiPost("/chunks/missing", "write", async (c) => {
      const { chunks } = await readJson(c, CHUNK_LIST);
      return { missing: store.ingest.missing(c.var.caller.prefix, chunks) };
    }),

    apiPost("/chunks", "write", async (c) => {
      using buffer = new BatchBuffer();
      const chunks = parseBatch(await readBatch(c, buffer));
      await store.ingest.addChunks(c.var.caller.prefix, chunks, c.var.caller);
      return { stored: chunks.length };
    }),

    apiPost("/drafts", "write", async (c) => {
      await store.ingest.addDraftPiece(
        c.var.caller.prefix,
        await readJson(c, DRAFT_PIECE),
        c.var.caller,
        rules,
      );
      return {};
    }),

    apiPost("/commits", "write", async (c) => {
      const commit = await readJson(c, COMMIT);
      if (commit.folder) requireWithin(c, commit.folder.path);
      for (const { path } of commit.changes) requireWithin(c, path);
      return store.ingest.commit(c.var.caller.prefix, commit, c.var.caller, rules);
    }),

    apiPost("/passes/end", "write", async (c) => {
      const pass = await readJson(c, END_PASS);
      requireWithin(c, pass.path);
      return store.folders.end(pass, c.var.caller);
    }),

    apiPost("/passes/fail", "write", async (c) => {
      const pass = await readJson(c, FAILED_PASS);
      requireWithin(c, pass.path);
      store.folders.fail(pass);
      store.monitor.wake();
      return {};
    }),

    apiPost("/folders/retire", "write", async (c) => {
      const claim = await readJson(c, CLAIM);
      requireWithin(c, claim.path);
      await store.folders.retire(claim);
      store.monitor.wake();
      return {};
    }),
  ];
}
