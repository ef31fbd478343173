import type { BatchBuffer } from "../../core/buffers.ts";
import { parseBatch } from "../../core/batch.ts";
import type { Chunk, ChunkId, ChunkRef } from "../../core/chunks.ts";
import type { FileRules } from "../../core/file_rules.ts";
import { encodePath, type TreePath } from "../../core/paths.ts";
import type {
  Alert,
  BeginPass,
  Commit,
  Committed,
  DraftPiece,
  EndPass,
  EntriesPage,
  Entry,
  Found,
  FoundPage,
  PassBegun,
  PointsPage,
  Prepared,
  Removal,
  RestorePoint,
  Status,
  Verification,
  VersionsPage,
} from "../../core/protocol.ts";
import type { AddedToken, Grant, ListedToken, TokenWish } from "../../core/tokens.ts";
import type { Connection } from "./connection.ts";
import { notLarder } from "./failures.ts";

export interface ListOptions {
  /** ISO 8601. */
  at?: string;
  recursive?: boolean;
  deleted?: boolean;
  chunks?: boolean;
}

/** The server's protocol as typed calls. Each is safe to repeat, so the connection may retry it. */
export class Api {
  constructor(readonly connection: Connection) {}

  status(): Promise<Status> {
    return this.#answerWith("folders", "/status");
  }

  async dismiss(id: string): Promise<Alert> {
    return (await this.#answerWith<{ dismissed: Alert }>("dismissed", "/alerts/dismiss", { id }))
      .dismissed;
  }

  async sendTestAlert(): Promise<void> {
    await this.#answerWith("sent", "/alerts/test", {});
  }

  whoami(): Promise<Grant> {
    return this.#answerWith("role", "/whoami");
  }

  async tokens(): Promise<ListedToken[]> {
    return (await this.#answerWith<{ tokens: ListedToken[] }>("tokens", "/tokens")).tokens;
  }

  /** A repeat after a lost answer is refused, because the name is taken by then. */
  addToken(wish: TokenWish): Promise<AddedToken> {
    return this.#answerWith("token", "/tokens", wish);
  }

  async revokeToken(name: string): Promise<void> {
    await this.#answerWith("revoked", "/tokens/revoke", { name });
  }

  /** Joins the verify that is running, if there is one. */
  startVerify(): Promise<Verification> {
    return this.#answerWith("running", "/verify", {});
  }

  verification(): Promise<Verification> {
    return this.connection.json("/verify");
  }

  preparePrune(keep: string | undefined, dryRun: boolean): Promise<Prepared> {
    return this.#answerWith("id", "/prune", { keep, dryRun });
  }

  preparePurge(path: TreePath, dryRun: boolean): Promise<{ id: string }> {
    return this.#answerWith("id", "/purge", { path, dryRun });
  }

  /** Starts prepared work unless it has begun, and tells how it stands. */
  removal(id: string): Promise<Removal> {
    return this.#answerWith("running", "/removals", { id });
  }

  points(path: TreePath, options: { before?: string; pinned?: boolean }): Promise<PointsPage> {
    return this.#answerWith("points", query("/points", { path, ...options }));
  }

  pin(path: TreePath, at: string, note?: string): Promise<RestorePoint> {
    return this.#answerWith("pinned", "/pin", { path, at, note });
  }

  unpin(path: TreePath, at: string): Promise<RestorePoint> {
    return this.#answerWith("pinned", "/unpin", { path, at });
  }

  rules(): Promise<FileRules> {
    return this.#answerWith<FileRules>("maxFileSize", "/rules");
  }

  beginPass(pass: BeginPass): Promise<PassBegun> {
    return this.#answerWith("store", "/passes/begin", pass);
  }

  endPass(pass: EndPass): Promise<{ restorePoint: string | null }> {
    return this.connection.json("/passes/end", pass);
  }

  async missing(chunks: ChunkId[]): Promise<ChunkId[]> {
    const answer = await this.connection.json<{ missing: ChunkId[] }>("/chunks/missing", {
      chunks,
    });
    return answer.missing;
  }

  sendBatch(batch: Uint8Array<ArrayBuffer>): Promise<void> {
    return this.connection.upload("/chunks", batch);
  }

  async addDraftPiece(piece: DraftPiece): Promise<void> {
    await this.connection.json("/drafts", piece);
  }

  commit(commit: Omit<Commit, "key">): Promise<Committed> {
    return this.connection.json("/commits", { key: crypto.randomUUID(), ...commit });
  }

  /** Every page of one listing, all of the same moment. */
  async *entries(path: TreePath, options: ListOptions = {}): AsyncGenerator<EntriesPage> {
    const route = query("/entries", { path, ...options });
    let page: EntriesPage = await this.#answerWith("entries", route);
    for (yield page; page.next !== undefined; yield page) {
      const next = { path, ...options, at: page.at, after: page.next };
      page = await this.connection.json(query("/entries", next));
    }
  }

  /** Newest first. */
  async *versions(path: TreePath): AsyncGenerator<Entry> {
    let before: string | undefined;
    do {
      const route = query("/versions", { path, before });
      const page: VersionsPage = await this.#answerWith("versions", route);
      yield* page.versions;
      before = page.next;
    } while (before !== undefined);
  }

  /** What is below a path and has the text in its name, page by page. */
  async *find(text: string, path: TreePath): AsyncGenerator<Found[]> {
    let after: number | undefined;
    do {
      const route = query("/find", { text, path, after });
      const page: FoundPage = await this.#answerWith("entries", route);
      yield page.entries;
      after = page.next;
    } while (after !== undefined);
  }

  /** A file's whole chunk list, in pieces. */
  async *chunkList(file: Entry): AsyncGenerator<ChunkRef[]> {
    if (file.chunks) return yield file.chunks;
    for (let offset = 0; offset < file.size;) {
      const route = query("/parts", { version: file.version, offset });
      const { chunks } = await this.connection.json<{ chunks: ChunkRef[] }>(route);
      if (chunks.length === 0) return;
      for (const [, size] of chunks) offset += size;
      yield chunks;
    }
  }

  /** Views of the buffer, in the order asked and not yet checked. An unreadable chunk is empty. */
  async readChunks(chunks: ChunkId[], into: BatchBuffer): Promise<Chunk[]> {
    return parseBatch(await this.connection.download("/chunks/read", { chunks }, into));
  }

  /** For the calls that commands begin with: other services answer with JSON too. */
  async #answerWith<Answer extends object>(
    field: string,
    route: string,
    body?: unknown,
  ): Promise<Answer> {
    const answer = await this.connection.json<Answer>(route, body);
    if (field in answer) return answer;
    throw notLarder(this.connection.url, "its answer is not in Larder's protocol");
  }
}

function query(
  route: string,
  values: Record<string, string | number | boolean | undefined>,
): string {
  const pairs = Object.entries(values)
    .filter(([, value]) => value !== undefined && value !== false)
    .map(([name, value]) => value === true ? name : `${name}=${encodePath(String(value))}`);
  return `${route}?${pairs.join("&")}`;
}
