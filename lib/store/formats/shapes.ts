/** A checksum shows that a line is as it was written, not that Larder wrote it. */
import * as v from "valibot";
import { CHUNK_ID_PATTERN } from "../../core/chunks.ts";
import { KINDS } from "../../core/metadata.ts";
import { ROLES } from "../../core/tokens.ts";

const whole = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const time = v.pipe(v.number(), v.minValue(-8.64e15), v.maxValue(8.64e15));
const text = v.string();
const hash = v.pipe(text, v.regex(CHUNK_ID_PATTERN));
const chunks = v.array(v.tuple([hash, whole]));

const version = v.object({
  id: whole,
  path: v.pipe(text, v.nonEmpty()),
  kind: v.picklist(KINDS),
  mtime: time,
  mode: v.optional(whole),
  uid: v.optional(whole),
  gid: v.optional(whole),
  target: v.optional(text),
  link: v.optional(text),
  unstable: v.optional(v.boolean()),
  size: v.optional(whole),
  etag: v.optional(hash),
  chunks: v.optional(chunks),
});

const ANY_RECORD = v.object({ type: text, time });
const SHAPES = new Map<string, v.GenericSchema>(Object.entries({
  journal: v.object({
    format: whole,
    store: text,
    nextVersion: whole,
    gaps: v.optional(v.array(v.tuple([time, time]))),
  }),
  commit: v.object({
    key: v.optional(text),
    previousHead: v.optional(whole),
    folder: v.optional(text),
    versions: v.array(version),
  }),
  draft: v.object({ key: text, version: whole, offset: whole, chunks }),
  abandon: v.object({ version: whole }),
  claim: v.object({ path: text, owner: text, host: text, source: text }),
  point: v.object({ folder: text }),
  token: v.object({
    id: text,
    hash,
    name: text,
    role: v.picklist(ROLES),
    prefix: text,
    quota: v.optional(whole),
  }),
  revoke: v.object({ name: text }),
  pin: v.object({ folder: text, point: time, note: v.nullable(text) }),
  prune: v.object({
    points: v.optional(v.array(v.tuple([text, time]))),
    thinned: v.optional(v.array(v.tuple([text, time]))),
    versions: v.optional(v.array(whole)),
    purging: v.optional(text),
  }),
}));

/** A type that is not listed passes, so that it is taken for a newer format and not for damage. */
export function hasRecordShape(value: unknown): boolean {
  if (!v.is(ANY_RECORD, value)) return false;
  const shape = SHAPES.get(value.type);
  return !shape || v.is(shape, value);
}
