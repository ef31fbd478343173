/**
 * The server's protocol as typed calls, which take and give plain paths.
 *
 * Each call is safe to repeat, so `Connection` sends it again for as long as its failure may pass.
 * `endpoint.ts` says which server and which token, and is asked again after a failure. One try is
 * an `Attempt` in `wire/`, which paces, times and watches it, and `tls/` decides whom to trust.
 * `failures.ts` turns what goes wrong into an error that says what to do.
 */
import { parseBatch } from "../../core/batch.ts";
import type { BatchBuffer } from "../../core/buffers.ts";
import type { Chunk, ChunkId, ChunkRef } from "../../core/chunks.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import type { FileRules } from "../../core/file_rules.ts";
import { encodePath, type TreePath } from "../../core/paths.ts";
import type {
  Alert,
  BeginPass,
  Claim,
  Commit,
  Committed,
  DraftPiece,
  EndPass,
  EntriesPage,
  Entry,
  FailedPass,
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
import { quoted } from "../../core/text.ts";
import type { AddedToken, Grant, ListedToken, TokenRequest } from "../../core/tokens.ts";
import type { Connection } from "./connection.ts";
import { notLarder } from "./failures.ts";

export interface ListOptions {
  /** ISO 8601. */
  at?: string;
  recursive?: boolean;
  deleted?: boolean;
  /** With `deleted`. A server of release 0.1 ignores it. */
  previous?: boolean;
  chunks?: boolean;
}

/** Between the names that the user knows and those stored. A synced folder's own path stays. */
export interface PathCodec {
  encodePath(path: TreePath): TreePath;
  decodePath(path: TreePath): TreePath;
}

export class Api {
  constructor(readonly connection: Connection, private readonly codec: PathCodec) {}

  /** One that can be stopped by itself. */
  fork(signal: AbortSignal): Api {
    return new Api(this.connection.fork(signal), this.codec);
  }

  async status(): Promise<Status> {
    const status = await this.#answerWith<Status>("folders", "/status");
    for (const { leftOut } of status.folders) this.#decode(leftOut);
    return status;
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

  /** By the server's clock, which labels every backup. Release 0.1 does not tell it. */
  async now(): Promise<number> {
    const { now } = await this.#answerWith<{ now?: string }>("role", "/whoami");
    return Date.parse(now ?? "") || Date.now();
  }

  async tokens(): Promise<ListedToken[]> {
    return (await this.#answerWith<{ tokens: ListedToken[] }>("tokens", "/tokens")).tokens;
  }

  /** A repeat after a lost answer is refused, because the name is taken by then. */
  addToken(request: TokenRequest): Promise<AddedToken> {
    return this.#answerWith("token", "/tokens", request);
  }

  /** Gives the mirrors that do not know of it yet. */
  async revokeToken(name: string): Promise<string[]> {
    return (await this.#answerWith<{ notCopiedTo?: string[] }>("revoked", "/tokens/revoke", {
      name,
    })).notCopiedTo ?? [];
  }

  /** Tells how the verify stands. Starting joins the one that is running, if there is one. */
  async verification({ start = false } = {}): Promise<Verification> {
    const found = await this.#answerWith<Verification>(
      "running",
      "/verify",
      start ? {} : undefined,
    );
    this.#decode(found.damaged);
    return found;
  }

  preparePrune(
    keep: string | undefined,
    dryRun: boolean,
    releaseHolds?: boolean,
  ): Promise<Prepared> {
    return this.#answerWith("id", "/prune", { keep, dryRun, releaseHolds });
  }

  preparePurge(path: TreePath, dryRun: boolean): Promise<{ id: string }> {
    return this.#answerWith("id", "/purge", { path: this.codec.encodePath(path), dryRun });
  }

  /** Starts prepared work unless it has begun, and tells how it stands. */
  async removal(id: string): Promise<Removal> {
    const removal = await this.#answerWith<Removal>("running", "/removals", { id });
    this.#decode(removal.pruned?.sample);
    return removal;
  }

  async points(
    path: TreePath,
    options: { before?: string; pinned?: boolean; changes?: boolean },
  ): Promise<PointsPage> {
    const page = await this.#answerWith<PointsPage>(
      "points",
      this.#query("/points", path, options),
    );
    for (const { gaps } of page.points) this.#decode(gaps);
    return page;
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

  async beginPass(pass: BeginPass): Promise<PassBegun> {
    const begun = await this.#answerWith<PassBegun>("store", "/passes/begin", pass);
    return { ...begun, damaged: begun.damaged.map((path) => this.codec.decodePath(path)) };
  }

  endPass(pass: EndPass): Promise<{ restorePoint: string | null }> {
    const [leftOut, unsettled] = [pass.leftOut, pass.unsettled].map((each) =>
      each && this.#encode(each)
    );
    return this.connection.json("/passes/end", { ...pass, leftOut, unsettled });
  }

  async failPass(pass: FailedPass): Promise<void> {
    await this.connection.json("/passes/fail", pass);
  }

  async retire(claim: Claim): Promise<void> {
    await this.connection.json("/folders/retire", claim);
  }

  async missing(chunks: ChunkId[]): Promise<ChunkId[]> {
    type Answer = { missing: ChunkId[] };
    return (await this.connection.json<Answer>("/chunks/missing", { chunks })).missing;
  }

  sendBatch(batch: Uint8Array<ArrayBuffer>): Promise<void> {
    return this.connection.upload("/chunks", batch);
  }

  async addDraftPiece(piece: DraftPiece): Promise<void> {
    const path = piece.path && this.codec.encodePath(piece.path);
    await this.connection.json("/drafts", { ...piece, path });
  }

  commit({ folder, changes }: Omit<Commit, "key">): Promise<Committed> {
    const key = crypto.randomUUID();
    return this.connection.json("/commits", { key, folder, changes: this.#encode(changes) });
  }

  /** Every page of one listing, all of the same moment. */
  async *entries(path: TreePath, options: ListOptions = {}): AsyncGenerator<EntriesPage> {
    let values: QueryValues = { ...options };
    while (true) {
      const route = this.#query("/entries", path, values);
      const page = await this.#answerWith<EntriesPage>("entries", route);
      this.#decode(page.entries);
      if (page.self) this.#decode([page.self]);
      for (const { paths } of page.gaps ?? []) this.#decode(paths);
      yield page;
      if (page.next === undefined) return;
      values = { ...options, at: page.at, after: page.next, view: page.view };
    }
  }

  /** A path's version and all below it, converted page by page. */
  async *subtree<Item>(path: TreePath, convert: (entry: Entry) => Item): AsyncGenerator<Item[]> {
    for await (const { self, entries } of this.entries(path, { recursive: true })) {
      yield (self ? [self, ...entries] : entries).map(convert);
    }
  }

  /** One path's version. The root has none. `onNotice` hears if the moment has been pruned. */
  async entry(
    path: TreePath,
    at?: string,
    onNotice?: (notice: string) => void,
  ): Promise<Entry | undefined> {
    const { self, notice } = (await this.entries(path, { at, chunks: true }).next()).value;
    if (notice) onNotice?.(notice);
    return self;
  }

  /** Newest first. */
  async *versions(path: TreePath): AsyncGenerator<Entry> {
    let before: string | undefined;
    do {
      const route = this.#query("/versions", path, { before });
      const page: VersionsPage = await this.#answerWith("versions", route);
      yield* this.#decode(page.versions);
      before = page.next;
    } while (before !== undefined);
  }

  /** Nothing if the tree has never had the path, or the token does not reach it. */
  async newestVersion(path: TreePath): Promise<Entry | undefined> {
    try {
      return (await this.versions(path).next()).value;
    } catch (error) {
      if (hasCode(error, "not-found", "forbidden")) return undefined;
      throw error;
    }
  }

  async version(path: TreePath, version: number): Promise<Entry> {
    for await (const entry of this.versions(path)) if (entry.version === version) return entry;
    throw new LarderError(
      "not-found",
      `${quoted(path)} has no version ${version}.`,
      "Choose one from `versions`.",
    );
  }

  /** What is below a path and has the text in its name, page by page. */
  async *find(text: string, path: TreePath, pattern = false): AsyncGenerator<Found[]> {
    let after: number | undefined;
    do {
      const route = this.#query("/find", path, { text, pattern, after });
      const page: FoundPage = await this.#answerWith("entries", route);
      yield this.#decode(page.entries);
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

  #query(route: string, path: TreePath, values: QueryValues): string {
    return query(route, { path: this.codec.encodePath(path), ...values });
  }

  #encode<Item extends { path: string }>(items: Item[]): Item[] {
    return items.map((item) => {
      const path = this.codec.encodePath(item.path as TreePath);
      return path === item.path ? item : { ...item, path };
    });
  }

  /** Changes the items, which are fresh from an answer. */
  #decode<Item extends { path: string }>(items: Item[] = []): Item[] {
    for (const item of items) item.path = this.codec.decodePath(item.path as TreePath);
    return items;
  }

  /** For the calls that commands begin with: other services answer with JSON too. */
  async #answerWith<Answer extends object>(
    field: string,
    route: string,
    body?: unknown,
  ): Promise<Answer> {
    const answer = await this.connection.json<Answer>(route, body);
    if (field in answer) return answer;
    throw notLarder(this.connection.url);
  }
}

type QueryValues = Record<string, string | number | boolean | undefined>;

function query(route: string, values: QueryValues): string {
  const pairs = Object.entries(values)
    .filter(([, value]) => value !== undefined && value !== false)
    .map(([name, value]) => value === true ? name : `${name}=${encodePath(String(value))}`);
  return `${route}?${pairs.join("&")}`;
}
