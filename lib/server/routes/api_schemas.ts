/** The shape and bounds of every JSON body under `/api/v1`. Unknown fields are dropped. */
import * as v from "valibot";
import { CHUNK_ID_PATTERN, type ChunkId } from "../../core/chunks.ts";
import {
  DRAFT_PIECE_CHUNKS,
  MAX_BATCH_CHUNKS,
  MAX_COMMIT_CHUNKS,
  MAX_COMMIT_VERSIONS,
  MAX_NAME_BYTES,
  MAX_NAMED_PATHS,
  MAX_PATH_BYTES,
} from "../../core/limits.ts";
import { attributeSchemas, KINDS } from "../../core/metadata.ts";
import { parseTreePath } from "../../core/paths.ts";
import type {
  BeginPass,
  Claim,
  Commit,
  DraftPiece,
  EndPass,
  FailedPass,
} from "../../core/protocol.ts";

type Schema<Output> = v.GenericSchema<unknown, Output>;

/** The furthest that a `Date` reaches from 1970, in milliseconds. */
const MAX_TIME = 8.64e15;

function integer(max: number): Schema<number> {
  return v.pipe(v.number(), v.integer(), v.minValue(0), v.maxValue(max));
}

function text(maxLength: number): Schema<string> {
  return v.pipe(
    v.string(),
    v.maxLength(maxLength),
    v.check((each) => each.isWellFormed() && !each.includes("\0"), "expected Unicode without NUL"),
  );
}

/** Text that is only ever shown. Refusing it would lose a restore point over a long name. */
function shortened(maxLength: number): Schema<string> {
  return v.pipe(v.string(), v.transform((each) => each.slice(0, maxLength).toWellFormed()));
}

/** The length is checked first, so that an overlong list costs nothing. */
function list<Item>(item: Schema<Item>, maxLength: number): Schema<Item[]> {
  const isShort = (input: unknown): boolean => !Array.isArray(input) || input.length <= maxLength;
  return v.pipe(
    v.unknown(),
    v.check(isShort, `over the limit of ${maxLength} items`),
    v.array(item),
  );
}

const path = v.pipe(v.string(), v.transform(parseTreePath));
const chunkId = v.custom<ChunkId>(
  (input) => typeof input === "string" && CHUNK_ID_PATTERN.test(input),
  "expected a SHA-256 in lower-case hex",
);
const randomKey = v.pipe(
  v.string(),
  v.regex(/^[\w-]{8,64}$/, "expected 8 to 64 letters, digits, - or _"),
);
const claim = { path, owner: v.pipe(text(MAX_NAME_BYTES), v.nonEmpty()) };

const change = v.pipe(
  v.object({
    path,
    kind: v.picklist(KINDS),
    mtime: v.pipe(v.number(), v.minValue(-MAX_TIME), v.maxValue(MAX_TIME), v.transform(Math.floor)),
    ...attributeSchemas(({ type, max }) =>
      v.optional({ integer: integer(max), text: text(max), flag: v.boolean() }[type])
    ),
    draft: v.optional(randomKey),
    chunks: v.optional(list(chunkId, MAX_COMMIT_CHUNKS)),
  }),
  v.check(
    ({ kind, target }) => kind === "symlink" ? Boolean(target) : target === undefined,
    "a symlink needs a target, and nothing else may have one",
  ),
  v.check(
    ({ kind, draft, chunks }) => kind === "file" || !(draft || chunks?.length),
    "only a file has chunks",
  ),
);

export const CHUNK_LIST: Schema<{ chunks: ChunkId[] }> = v.object({
  chunks: list(chunkId, MAX_BATCH_CHUNKS),
});

export const CLAIM: Schema<Claim> = v.object(claim);

export const BEGIN_PASS: Schema<BeginPass> = v.object({
  ...claim,
  host: shortened(MAX_NAME_BYTES),
  source: shortened(MAX_PATH_BYTES),
  takeOver: v.optional(v.boolean()),
});

const namedPaths = list(
  v.object({ path: shortened(MAX_PATH_BYTES), reason: shortened(MAX_NAME_BYTES) }),
  MAX_NAMED_PATHS,
);

export const END_PASS: Schema<EndPass> = v.object({
  ...claim,
  leftOutCount: integer(Number.MAX_SAFE_INTEGER),
  leftOut: namedPaths,
  unsettledCount: v.optional(integer(Number.MAX_SAFE_INTEGER)),
  unsettled: v.optional(namedPaths),
  idle: v.optional(v.boolean()),
  hold: v.optional(v.boolean()),
});

export const FAILED_PASS: Schema<FailedPass> = v.object({
  ...claim,
  reason: shortened(MAX_NAME_BYTES),
});

export const DRAFT_PIECE: Schema<DraftPiece> = v.object({
  draft: randomKey,
  path: v.optional(path),
  offset: integer(Number.MAX_SAFE_INTEGER),
  chunks: v.pipe(list(chunkId, DRAFT_PIECE_CHUNKS), v.length(DRAFT_PIECE_CHUNKS)),
});

export const COMMIT: Schema<Commit> = v.object({
  key: v.optional(randomKey),
  folder: v.optional(v.object(claim)),
  changes: v.pipe(
    list(change, MAX_COMMIT_VERSIONS),
    v.check(
      (changes) =>
        changes.reduce((sum, { chunks }) => sum + (chunks?.length ?? 0), 0) <= MAX_COMMIT_CHUNKS,
      `over the limit of ${MAX_COMMIT_CHUNKS} chunks in one commit`,
    ),
  ),
});
