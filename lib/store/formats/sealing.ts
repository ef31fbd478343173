/** An encrypted object: a header, then segments that can each be opened alone. See docs/format.md. */
import { Buffer } from "node:buffer";
import { createCipheriv, createDecipheriv, hkdfSync, randomFillSync } from "node:crypto";
import { LarderError } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { FORMATS, requireKnownFormat } from "../base/format_numbers.ts";

export const HEADER_BYTES = 128;
export const SEGMENT_BYTES = 64 * KiB;
const TAG_BYTES = 16;
export const SEALED_SEGMENT_BYTES = SEGMENT_BYTES + TAG_BYTES;
const MAGIC = "LARDER\0";
const CIPHER = "chacha20-poly1305";
/** Where each field of the header starts. */
const [FORMAT_AT, KEY_ID_AT, SALT_AT, LENGTH_AT, NAME_AT] = [7, 8, 16, 48, 56];

/** What a header says. None of it is proven until a segment has been opened with it. */
export interface SealHeader {
  name: string;
  length: number;
  header: Uint8Array;
  key: Uint8Array;
}

function derive(master: Uint8Array, salt: Uint8Array, purpose: string, length: number): Buffer {
  return Buffer.from(hkdfSync("sha256", master, salt, purpose, length));
}

function keyIdOf(master: Uint8Array): Buffer {
  return derive(master, new Uint8Array(32), "larder key id", SALT_AT - KEY_ID_AT);
}

function nonceOf(segment: number): Buffer {
  const nonce = Buffer.alloc(12);
  nonce.writeUInt32BE(segment, 8);
  return nonce;
}

/** Even an empty object has one segment, so that its header is proven. */
function segmentsIn(length: number): number {
  return Math.max(1, Math.ceil(length / SEGMENT_BYTES));
}

export function sealedSize(length: number): number {
  return HEADER_BYTES + length + segmentsIn(length) * TAG_BYTES;
}

export function openedSize(sealed: number): number {
  const body = sealed - HEADER_BYTES;
  return Math.max(0, body - Math.ceil(body / SEALED_SEGMENT_BYTES) * TAG_BYTES);
}

/** Each call draws a new salt, and so a new key: no nonce is ever used twice with one key. */
export async function seal(master: Uint8Array, name: string, bytes: Uint8Array): Promise<Buffer> {
  const sealed = Buffer.alloc(sealedSize(bytes.length));
  sealed.write(MAGIC);
  sealed[FORMAT_AT] = FORMATS.sealedObject;
  sealed.set(keyIdOf(master), KEY_ID_AT);
  sealed.set(randomFillSync(new Uint8Array(LENGTH_AT - SALT_AT)), SALT_AT);
  sealed.writeBigUInt64BE(BigInt(bytes.length), LENGTH_AT);
  sealed.subarray(NAME_AT, HEADER_BYTES).set(Buffer.from(name));
  const { header, key } = readSealHeader(master, sealed, name);
  for (let segment = 0; segment < segmentsIn(bytes.length); segment++, await yieldIfDue()) {
    const plain = bytes.subarray(segment * SEGMENT_BYTES, (segment + 1) * SEGMENT_BYTES);
    const at = HEADER_BYTES + segment * SEALED_SEGMENT_BYTES;
    const cipher = createCipheriv(CIPHER, key, nonceOf(segment), { authTagLength: TAG_BYTES });
    cipher.setAAD(header, { plaintextLength: plain.length });
    sealed.set(Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]), at);
  }
  return sealed;
}

/** `label` names the object in errors. Throws `wrong-key` or `damaged`. */
export function readSealHeader(master: Uint8Array, start: Uint8Array, label: string): SealHeader {
  const header = Buffer.from(start.subarray(0, HEADER_BYTES));
  if (header.length < HEADER_BYTES || header.toString("latin1", 0, FORMAT_AT) !== MAGIC) {
    throw notAuthentic(label);
  }
  requireKnownFormat("sealedObject", header[FORMAT_AT], `The object ${quoted(label)}`);
  if (!keyIdOf(master).equals(header.subarray(KEY_ID_AT, SALT_AT))) {
    throw new LarderError(
      "wrong-key",
      `The key is wrong: ${quoted(label)} was encrypted with another one.`,
      "Give --key-file the key that this store was created with. Nothing was changed.",
    );
  }
  return {
    name: header.toString("utf8", NAME_AT).replace(/\0+$/, ""),
    length: Number(header.readBigUInt64BE(LENGTH_AT)),
    header,
    key: derive(master, header.subarray(SALT_AT, LENGTH_AT), "larder object", 32),
  };
}

/** The plain bytes of whole segments, the first of which has the given number. */
export async function openSegments(
  { name, header, key }: SealHeader,
  first: number,
  sealed: Uint8Array,
): Promise<Uint8Array> {
  const plain = new Uint8Array(openedSize(HEADER_BYTES + sealed.length));
  for (let i = 0; i * SEALED_SEGMENT_BYTES < sealed.length; i++, await yieldIfDue()) {
    const segment = sealed.subarray(i * SEALED_SEGMENT_BYTES, (i + 1) * SEALED_SEGMENT_BYTES);
    const body = segment.subarray(0, -TAG_BYTES);
    try {
      const cipher = createDecipheriv(CIPHER, key, nonceOf(first + i), {
        authTagLength: TAG_BYTES,
      });
      cipher.setAAD(header, { plaintextLength: body.length });
      cipher.setAuthTag(segment.subarray(-TAG_BYTES));
      plain.set(Buffer.concat([cipher.update(body), cipher.final()]), i * SEGMENT_BYTES);
    } catch {
      throw notAuthentic(name);
    }
  }
  return plain;
}

/** Opens an object that is at hand whole. */
export async function unseal(
  master: Uint8Array,
  sealed: Uint8Array,
  label: string,
): Promise<Uint8Array> {
  const found = readSealHeader(master, sealed, label);
  if (sealed.length !== sealedSize(found.length)) throw notAuthentic(label);
  return await openSegments(found, 0, sealed.subarray(HEADER_BYTES));
}

export function notAuthentic(label: string): LarderError {
  const fault = "is not an object as Larder encrypted it: it is damaged, cut short or foreign";
  const hint = "Use another copy of it if there is one.";
  return new LarderError("damaged", `${quoted(label)} ${fault}.`, hint);
}
