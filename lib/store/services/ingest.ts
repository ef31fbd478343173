import {
  type Chunk,
  type ChunkId,
  chunkIdOf,
  type ChunkRef,
  totalSize,
} from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { EtagBuilder } from "../../core/etag.ts";
import { ANY_FILE, requireAllowed } from "../../core/file_rules.ts";
import { UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import type { Change } from "../../core/metadata.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { Commit, Committed, DraftPiece } from "../../core/protocol.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import type { KnownChunk } from "../catalog/chunks.ts";
import type { WriteTransaction } from "../journal/writer.ts";
import type { StoreParts } from "../recovery/start.ts";
import { CommitPlan, type Proposal } from "./commit_plan.ts";
import type { Folders } from "./folders.ts";
import { IncomingFile } from "./incoming_file.ts";
import { ADMIN_SENDER, type Sender } from "./quotas.ts";

/**
 * The one way in: chunks, then drafts, then a commit. `scope` is the subtree that the caller may
 * touch. It also keeps the keys of drafts and commits apart, since callers choose them.
 */
export class Ingest {
  constructor(private readonly parts: StoreParts, private readonly folders: Folders) {}

  /** The chunks that must be sent. A damaged one is among them, which is how clients heal it. */
  missing(scope: TreePath, ids: ChunkId[]): ChunkId[] {
    const { chunks, now } = this.parts;
    if (scope !== ROOT) {
      this.parts.note(() => {
        chunks.expireSupplied(now() - UNFINISHED_UPLOAD_MS);
        chunks.renewSupplied(scope, ids, now());
      });
    }
    const known = chunks.findAllWithin(scope, ids);
    const present = [...known.values()].filter(({ good }) => good).map(({ n }) => n);
    if (present.length > 0) this.parts.note(() => chunks.touchAll(present, now()));
    return ids.filter((id) => !known.get(id)?.good);
  }

  /** Checks chunks from outside and makes them durable. */
  async addChunks(scope: TreePath, chunks: Chunk[], sender = ADMIN_SENDER): Promise<void> {
    for (const { id, bytes } of chunks) {
      if (sliceIsOver()) await yieldIfDue();
      if (bytes.length > 0 && chunkIdOf(bytes) === id) continue;
      throw new LarderError(
        "bad-chunk",
        `The bytes sent for the chunk ${id} do not have that hash.`,
        "Send the batch again; nothing of it was kept. If it recurs, test the sender's memory.",
      );
    }
    await this.addHashedChunks(scope, chunks, sender);
  }

  /** For chunks that this process hashed. Their bytes may be reused as soon as this returns. */
  async addHashedChunks(scope: TreePath, chunks: Chunk[], sender = ADMIN_SENDER): Promise<void> {
    const { db, hot, hotIndex, quotas, space, now } = this.parts;
    const index = this.parts.chunks;
    const distinct = [...new Map(chunks.map((chunk) => [chunk.id, chunk])).values()];
    const ids = distinct.map(({ id }) => id);
    const stored = index.findAll(ids);
    const known = scope === ROOT ? stored : index.findAllWithin(scope, ids);
    // What only others have must look new: it costs the same, and it is hot afterwards.
    const wanted = distinct.filter(({ id }) => !known.get(id)?.good);
    const fresh = wanted.filter(({ id }) => {
      const chunk = stored.get(id);
      return !chunk?.good || hotIndex.locate(chunk.n)?.damaged !== 0;
    });
    const cost = ({ id, bytes }: Chunk): number => known.has(id) ? 0 : bytes.length;
    using _room = quotas.reserve(sender, scope, wanted.reduce((sum, each) => sum + cost(each), 0));
    await space.admit(wanted.reduce((sum, { bytes }) => sum + bytes.length, 0), async () => {
      await hot.append(fresh, now());
      quotas.require(sender, 0);
      db.transaction(() => {
        for (const chunk of distinct) index.noteSupplied(scope, chunk.id, cost(chunk), now());
      });
    });
    this.parts.onActivity();
    this.parts.onNames();
    if (db.get("SELECT 1 FROM cold WHERE damaged")) this.parts.onRelease();
  }

  addDraftPiece(
    scope: TreePath,
    { draft, offset, chunks }: DraftPiece,
    sender = ADMIN_SENDER,
    rules = ANY_FILE,
  ): Promise<void> {
    return this.parts.ledger.change(async (turn) => {
      const known = this.#draft(scope, draft);
      if (known && offset < known.size) {
        const stored = this.parts.tree.parts(known.version, offset, chunks.length);
        if (stored.map(([id]) => id).join() === chunks.join()) return;
      }
      if (offset !== (known?.size ?? 0)) throw draftIsGone(draft);
      const found = this.#found(scope, chunks, `the draft ${quoted(draft)}`);
      requireAllowed(rules, { size: offset + totalSize(found) });
      const index = this.parts.chunks;
      this.parts.quotas.require(sender, totalSize(found), () => index.suppliedBytes(scope, chunks));
      await turn.write({
        type: "draft",
        time: turn.time(),
        key: scoped(scope, draft),
        version: known?.version ?? turn.nextVersion(),
        offset,
        chunks: found,
      });
      this.parts.note(() => index.forgetSupplied(scope, chunks));
      this.parts.onActivity();
      this.parts.onNames();
    });
  }

  /** Adds versions, all or none. Their chunks are durable already, or it refuses. */
  commit(
    scope: TreePath,
    { key, folder, changes }: Commit,
    sender = ADMIN_SENDER,
    rules = ANY_FILE,
  ): Promise<Committed> {
    const { db, ledger, space } = this.parts;
    const commitKey = key === undefined ? undefined : scoped(scope, key);
    return ledger.change(async (turn) => {
      const previousHead = folder && this.folders.requireOwner(folder);
      const repeated = db.get<{ head: number; previousHead: number }>(
        "SELECT time AS head, previous_head AS previousHead FROM commits WHERE key = ?",
        commitKey,
      );
      if (repeated) return folder ? { ...repeated } : {};

      const time = turn.time();
      const plan = new CommitPlan(db, time, folder?.path, scope);
      const drafts = new Set<string>();
      const listed = changes.flatMap(listedChunks);
      const known = this.parts.chunks.findAllWithin(scope, listed);
      for (const change of changes) {
        requireWithin(change.path, scope);
        requireWithin(change.path, folder?.path ?? scope);
        if (change.draft === undefined) plan.add(proposalOf(change, known));
        else plan.add(await this.#proposalWithDraft(scope, change, drafts));
      }
      const { versions, unused } = plan.finish(turn.nextVersion());
      for (const version of versions) if (version.kind === "file") requireAllowed(rules, version);
      const size = versions.reduce((sum, { size = 0 }) => sum + size, 0);
      this.parts.quotas.require(sender, size, () => this.#sentBytes(scope, listed, drafts));
      if (versions.length > 0) {
        const record = { time, key: commitKey, folder: folder?.path, versions };
        await space.admit(0, () => turn.write({ type: "commit", ...record }));
        this.parts.onActivity();
        this.parts.onNames();
      }
      this.parts.note(() => this.parts.chunks.forgetSupplied(scope, listed));
      for (const version of unused) await abandonDraft(turn, version);
      return folder ? { previousHead, head: this.folders.requireOwner(folder) } : {};
    });
  }

  /** For the doors where the server cuts the chunks itself. */
  receive(scope: TreePath, sender: Sender = ADMIN_SENDER): IncomingFile {
    return new IncomingFile(this, this.parts.chunkHolds, scope, sender);
  }

  /** Gives back the space of an upload that will never be committed. */
  abandon(scope: TreePath, drafts: string[], ids: ChunkId[]): Promise<void> {
    const { chunks, db, ledger } = this.parts;
    return ledger.change(async (turn) => {
      db.transaction(() => {
        chunks.forgetSupplied(scope, ids.filter((id) => !this.parts.chunkHolds.has(id)));
        for (const chunk of ids.map((id) => chunks.find(id))) if (chunk) chunks.release(chunk.n);
      });
      for (const known of drafts.map((draft) => this.#draft(scope, draft))) {
        if (known) await abandonDraft(turn, known.version);
      }
      this.parts.onRelease();
    });
  }

  async #proposalWithDraft(scope: TreePath, change: Change, used: Set<string>): Promise<Proposal> {
    const draft = change.draft!;
    const known = this.#draft(scope, draft);
    if (!known || used.has(draft) || change.kind !== "file") throw draftIsGone(draft);
    used.add(draft);
    const etag = new EtagBuilder();
    for (let offset = 0; offset < known.size; await yieldIfDue()) {
      const ids = this.parts.tree.parts(known.version, offset).map(([id]) => id);
      offset += totalSize(this.#found(scope, ids, quoted(change.path)));
      if (ids.length === 0) throw draftIsGone(draft);
      etag.add(ids);
    }
    const proposal = proposalOf(
      change,
      this.parts.chunks.findAllWithin(scope, listedChunks(change)),
    );
    return {
      ...proposal,
      size: known.size + proposal.size!,
      etag: etag.add(change.chunks ?? []).finish(),
      reserved: known.version,
    };
  }

  /** What these chunks and drafts count against a quota until they are committed. */
  #sentBytes(scope: TreePath, ids: ChunkId[], drafts: Set<string>): number {
    let bytes = this.parts.chunks.suppliedBytes(scope, ids);
    for (const draft of drafts) bytes += this.#draft(scope, draft)?.size ?? 0;
    return bytes;
  }

  #found(scope: TreePath, ids: ChunkId[], what: string): ChunkRef[] {
    return requireGood(ids, this.parts.chunks.findAllWithin(scope, ids), () => what);
  }

  #draft(scope: TreePath, draft: string): { version: number; size: number } | undefined {
    const sql = "SELECT version, size FROM drafts WHERE key = ?";
    return this.parts.db.get(sql, scoped(scope, draft));
  }
}

export function abandonDraft(turn: WriteTransaction, version: number): Promise<void> {
  return turn.write({ type: "abandon", time: turn.time(), version });
}

function listedChunks({ chunks = [] }: Change): ChunkId[] {
  return chunks;
}

function proposalOf(change: Change, known: Map<ChunkId, KnownChunk>): Proposal {
  const { path, kind, mtime, mode, uid, gid, target, link, unstable, chunks: ids = [] } = change;
  if (kind === "deleted") return { path, kind, mtime };
  if (kind === "directory") return { path, kind, mtime, mode, uid, gid };
  if (kind === "symlink") return { path, kind, mtime, mode, uid, gid, target, link };
  const chunks = requireGood(ids, known, () => quoted(path));
  const size = totalSize(chunks);
  return { path, kind, mtime, mode, uid, gid, link, unstable: unstable || undefined, size, chunks };
}

function requireGood(
  ids: ChunkId[],
  known: Map<ChunkId, KnownChunk>,
  what: () => string,
): ChunkRef[] {
  return ids.map((id) => {
    const chunk = known.get(id);
    if (chunk?.good) return [id, chunk.size];
    throw new LarderError(
      "chunks-missing",
      `The server does not have the chunk ${id} of ${what()}.`,
      "Send the file again. Nothing of this commit was stored.",
    );
  });
}

function scoped(scope: TreePath, key: string): string {
  return JSON.stringify([scope, key]);
}

function requireWithin(path: TreePath, subtree: TreePath): void {
  if (isWithin(path, subtree)) return;
  throw new LarderError(
    "forbidden",
    `${quoted(path)} is outside ${quoted(subtree)}.`,
    `Store it inside ${quoted(subtree)}.`,
  );
}

function draftIsGone(draft: string): LarderError {
  return new LarderError(
    "chunks-missing",
    `The server does not have the draft ${quoted(draft)} as this request expects it.`,
    "Send the file again under a new draft key.",
  );
}
