/**
 * The services are what a request may ask of the store, and this is the one way in: chunks, then
 * drafts if a chunk list is long, then a commit. Bytes are durable before any name refers to them.
 * `Reader` is the one way out. A `scope` is the subtree that the caller may touch. It also keeps the
 * keys of drafts and commits apart, since callers choose them.
 */
import {
  type Chunk,
  type ChunkId,
  chunkIdOf,
  type ChunkRef,
  sizeOfAll,
  totalSize,
} from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { EtagBuilder } from "../../core/etag.ts";
import { ANY_FILE, requireAllowed } from "../../core/file_rules.ts";
import { OVERHEAD } from "../../core/limits.ts";
import { type Change, pickMetadata } from "../../core/metadata.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { Commit, Committed, DraftPiece } from "../../core/protocol.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { type FoundChunk, numbersOf } from "../catalog/chunks.ts";
import { type Draft, draftSum } from "../catalog/uncommitted.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { JournalWriter } from "../journal/writer.ts";
import { CommitPlan, type Proposal } from "./commit_plan.ts";
import type { Folders } from "./folders.ts";
import { IncomingFile } from "./incoming_file.ts";
import { ADMIN_ACCOUNT, overheadOf, type QuotaAccount, type Quotas } from "./quotas.ts";

interface Needs {
  catalog: Catalog;
  journal: JournalWriter;
  chunks: ChunkStore;
  folders: Pick<Folders, "requireOwner">;
  quotas: Pick<Quotas, "require" | "reserve">;
  space: Pick<Space, "writeIfRoom">;
  now(): number;
}

export class Ingest {
  constructor(private readonly needs: Needs) {}

  /** The chunks that must be sent. A damaged one is among them, which is how clients heal it. */
  missing(scope: TreePath, ids: ChunkId[]): ChunkId[] {
    const { catalog, now } = this.needs;
    if (scope !== ROOT) {
      catalog.tryWrite(() => {
        catalog.uncommitted.expireChunks(now());
        catalog.uncommitted.renewChunks(scope, ids, now());
      });
    }
    const known = catalog.chunks.find(ids, scope);
    const present = numbersOf([...known.values()].filter(({ good }) => good));
    if (present.length > 0) catalog.tryWrite(() => catalog.hot.touch(present, now()));
    return ids.filter((id) => !known.get(id)?.good);
  }

  /** Checks chunks from outside and makes them durable. */
  async addChunks(scope: TreePath, chunks: Chunk[], account = ADMIN_ACCOUNT): Promise<void> {
    for (const { id, bytes } of chunks) {
      if (sliceIsOver()) await yieldIfDue();
      if (bytes.length > 0 && chunkIdOf(bytes) === id) continue;
      throw new LarderError(
        "bad-chunk",
        `The bytes sent for the chunk ${id} do not have that hash.`,
        "Send the batch again; nothing of it was kept. If it recurs, test the sender's memory.",
      );
    }
    await this.#addHashedChunks(scope, chunks, account);
  }

  /** Their bytes may be reused as soon as this returns, without waiting for it. */
  async #addHashedChunks(scope: TreePath, batch: Chunk[], account: QuotaAccount): Promise<void> {
    const { catalog, chunks, quotas, space, now } = this.needs;
    const distinct = [...new Map(batch.map((chunk) => [chunk.id, chunk])).values()];
    const ids = distinct.map(({ id }) => id);
    const stored = catalog.chunks.find(ids);
    const known = scope === ROOT ? stored : catalog.chunks.find([...stored.keys()], scope);
    // What only others have must look new: it costs the same, and it is hot afterwards.
    const wanted = distinct.filter(({ id }) => !known.get(id)?.good);
    const hot = catalog.hot.locate(wanted.flatMap(({ id }) => stored.get(id)?.n ?? []));
    const isHot = (chunk?: FoundChunk): boolean => !!chunk && hot.get(chunk.n)?.damaged === 0;
    const fresh = wanted.filter(({ id }) => !isHot(stored.get(id)));
    const costs = distinct.map(({ id, bytes }): ChunkRef => [id, known.has(id) ? 0 : bytes.length]);
    const overhead = OVERHEAD.chunk * (distinct.length - known.size);
    using _room = quotas.reserve(account, scope, { bytes: totalSize(costs), overhead });
    await space.writeIfRoom(wanted.reduce((sum, { bytes }) => sum + bytes.length, 0), async () => {
      await chunks.put(fresh);
      quotas.require(account);
      catalog.uncommitted.addChunks(scope, costs, now());
    });
    if (catalog.cold.hasDamaged()) chunks.cleanupNeeded.emit();
  }

  addDraftPiece(
    scope: TreePath,
    { draft, path, offset, chunks: ids }: DraftPiece,
    account = ADMIN_ACCOUNT,
    rules = ANY_FILE,
  ): Promise<void> {
    const { catalog, journal, quotas } = this.needs;
    const key = scoped(scope, draft);
    return journal.transaction(async (txn) => {
      const known = catalog.uncommitted.draft(key);
      const isPartOf = (version: number): boolean =>
        catalog.tree.chunkList(version, offset, ids.length).map(([id]) => id).join() === ids.join();
      if (known && offset < known.size && isPartOf(known.version)) return;
      if (offset !== (known?.size ?? 0)) throw draftIsGone(draft);
      const found = catalog.chunks.find(ids, scope);
      const chunks = requireGood(ids, found, () => `the draft ${quoted(draft)}`);
      requireAllowed(rules, { size: offset + totalSize(chunks) });
      const usage = {
        bytes: totalSize(chunks),
        overhead: OVERHEAD.name + OVERHEAD.chunk * ids.length,
      };
      quotas.require(account, usage, () => {
        // Only metadata may have changed. The commit finds out, and is refused otherwise.
        const current = path && isWithin(path, scope) ? catalog.tree.entry(path) : undefined;
        const isRepeat = current !== undefined && isPartOf(current.version);
        return isRepeat ? offset + usage.bytes : catalog.uncommitted.chunkBytes(scope, ids);
      });
      const version = known?.version ?? txn.nextVersion();
      await txn.write({ type: "draft", key, version, offset, chunks });
      catalog.tryWrite(() => catalog.uncommitted.removeChunks(scope, ids));
    });
  }

  /** Adds versions, all or none. Their chunks are durable already, or it refuses. */
  commit(
    scope: TreePath,
    { key, folder, changes }: Commit,
    account = ADMIN_ACCOUNT,
    rules = ANY_FILE,
  ): Promise<Committed> {
    const { catalog, folders, journal, quotas, space } = this.needs;
    const commitKey = key === undefined ? undefined : scoped(scope, key);
    return journal.transaction(async (txn) => {
      // A repeat of a commit whose answer was lost gets that answer.
      const previousHead = folder && folders.requireOwner(folder);
      const repeated = catalog.folders.recentCommit(commitKey);
      if (repeated) return folder ? { ...repeated } : {};

      // Find the chunks, and work out which versions the changes come to.
      const stamp = txn.stamp();
      const plan = new CommitPlan(catalog.tree, catalog.labels.timeOf(stamp), folder?.path, scope);
      plan.lookUp(changes.map(({ path }) => path));
      const listed = changes.flatMap(({ chunks = [] }) => chunks);
      const known = catalog.chunks.find(listed, scope);
      const drafts = new Map<string, Draft>();
      for (const change of changes) {
        requireWithin(change.path, scope);
        requireWithin(change.path, folder?.path ?? scope);
        if (change.draft === undefined) plan.add(proposalOf(change, known));
        else plan.add(await this.#proposalWithDraft(scope, change, drafts));
      }
      const { versions, unused, newBytes } = plan.finish(txn.nextVersion());

      // Refuse what the rules or the quota do not allow. What was sent ahead counts already.
      for (const version of versions) if (version.kind === "file") requireAllowed(rules, version);
      const overhead = scope === ROOT ? 0 : overheadOf(versions);
      quotas.require(
        account,
        { bytes: newBytes, overhead },
        () => catalog.uncommitted.chunkBytes(scope, listed) + sizeOfAll([...drafts.values()]),
      );

      // Journal, sync, catalog.
      if (versions.length > 0) {
        const record = { type: "commit", key: commitKey, folder: folder?.path, versions } as const;
        await space.writeIfRoom(0, () => txn.write(record, stamp));
      }

      // Nothing of it is uncommitted any more.
      catalog.tryWrite(() => catalog.uncommitted.removeChunks(scope, listed));
      for (const version of unused) await txn.write({ type: "abandon", version });
      return folder ? { previousHead, head: folders.requireOwner(folder) } : {};
    });
  }

  /** For form and tus uploads, where the server cuts the chunks itself. */
  receive(scope: TreePath, account: QuotaAccount = ADMIN_ACCOUNT): IncomingFile {
    return new IncomingFile({
      addChunks: (chunks) => this.#addHashedChunks(scope, chunks, account),
      addDraftPiece: (piece) => this.addDraftPiece(scope, piece, account),
      commit: (changes) => this.commit(scope, { changes }, account),
      abandon: (drafts, ids) => this.abandon(scope, drafts, ids),
    }, this.needs.chunks.heldChunks);
  }

  /** Refuses now what a commit of a file at this path would refuse after the last byte. */
  requireFreePath(scope: TreePath, path: TreePath): void {
    const plan = new CommitPlan(this.needs.catalog.tree, 0, undefined, scope);
    plan.add({ path, kind: "file", mtime: 0 });
  }

  /** Gives back the space of an upload that will never be committed. */
  abandon(scope: TreePath, drafts: string[], ids: ChunkId[]): Promise<void> {
    const { catalog, chunks, journal } = this.needs;
    return journal.transaction(async (txn) => {
      catalog.transaction(() => {
        catalog.uncommitted.removeChunks(scope, ids.filter((id) => !chunks.heldChunks.has(id)));
        catalog.chunks.addGcCandidates(numbersOf([...catalog.chunks.find(ids).values()]));
      });
      for (const draft of drafts.map((key) => catalog.uncommitted.draft(scoped(scope, key)))) {
        if (draft) await txn.write({ type: "abandon", version: draft.version });
      }
      chunks.cleanupNeeded.emit();
    });
  }

  /** Adds the draft to `used`, since each may become only one version. */
  async #proposalWithDraft(
    scope: TreePath,
    change: Change,
    used: Map<string, Draft>,
  ): Promise<Proposal> {
    const { chunks, tree, uncommitted } = this.needs.catalog;
    const key = change.draft!;
    const draft = uncommitted.draft(scoped(scope, key));
    if (!draft || used.has(key) || change.kind !== "file") throw draftIsGone(key);
    used.set(key, draft);
    const etag = new EtagBuilder();
    let crc = 0;
    for (let offset = 0; offset < draft.size; await yieldIfDue()) {
      const ids = tree.chunkList(draft.version, offset).map(([id]) => id);
      offset += totalSize(requireGood(ids, chunks.find(ids, scope), () => quoted(change.path)));
      if (ids.length === 0) throw draftIsGone(key);
      etag.add(ids);
      crc = draftSum(ids, crc);
    }
    if ((draft.crc ?? crc) !== crc) {
      throw this.needs.catalog.foundCorrupt("a draft has the wrong chunks");
    }
    const proposal = proposalOf(change, chunks.find(change.chunks ?? [], scope));
    return {
      ...proposal,
      size: draft.size + proposal.size!,
      etag: etag.add(change.chunks ?? []).finish(),
      draftVersion: draft.version,
    };
  }
}

function proposalOf(change: Change, known: Map<ChunkId, FoundChunk>): Proposal {
  const proposal: Proposal = { path: change.path, ...pickMetadata(change) };
  if (change.kind !== "file") return proposal;
  const chunks = requireGood(change.chunks ?? [], known, () => quoted(change.path));
  return Object.assign(proposal, { size: totalSize(chunks), chunks });
}

function requireGood(
  ids: ChunkId[],
  known: Map<ChunkId, FoundChunk>,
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
  const message = `${quoted(path)} is outside ${quoted(subtree)}.`;
  throw new LarderError("forbidden", message, `Store it inside ${quoted(subtree)}.`);
}

function draftIsGone(draft: string): LarderError {
  return new LarderError(
    "chunks-missing",
    `The server does not have the draft ${quoted(draft)} as this request expects it.`,
    "Send the file again under a new draft key.",
  );
}
