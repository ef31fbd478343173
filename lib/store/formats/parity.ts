/**
 * Parity for any object. The object is cut into sectors, which are dealt in turn into groups. The
 * parity holds each sector's CRC-32, which finds damage, and each group's XOR, which gives back any
 * one sector of the group. Neighbours are in different groups, so a whole run of them can be lost.
 */
import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { SECTOR_BYTES } from "../base/disk.ts";
import { FORMATS } from "../base/format_numbers.ts";
import { isOneBit, repairOneByte } from "./crc_repair.ts";

/** So parity takes 2 %. */
const SECTORS_PER_GROUP = 50;
/** A lost run of one sector's length usually touches two. */
const MIN_GROUPS = 2;
const MAGIC = `larder parity ${FORMATS.parity}\n`;
const LENGTH_AT = 16;
const SUMS_AT = 20;

/** One whose header has passed its checksum. The XORs have none, since their results are checked. */
export interface Parity {
  /** Of the object. */
  length: number;
  sums: Buffer;
  xors: Uint8Array;
}

/** It all follows from the object's length. */
function layoutOf(
  length: number,
): { sectors: number; groups: number; xorsAt: number; size: number } {
  const sectors = Math.ceil(length / SECTOR_BYTES);
  const groups = Math.max(MIN_GROUPS, Math.floor(sectors / SECTORS_PER_GROUP));
  const xorsAt = SUMS_AT + 4 * sectors + 4;
  return { sectors, groups, xorsAt, size: xorsAt + Math.min(length, groups * SECTOR_BYTES) };
}

export function paritySize(length: number): number {
  return layoutOf(length).size;
}

function sectorOf(bytes: Uint8Array, number: number): Uint8Array {
  return bytes.subarray(number * SECTOR_BYTES, (number + 1) * SECTOR_BYTES);
}

/** With the name in it, one object's parity never passes for another's. */
function headerSum(name: string, parity: Uint8Array, xorsAt: number): number {
  return crc32(parity.subarray(0, xorsAt - 4), crc32(name));
}

/** As far as the shorter one reaches. */
function xorInto(target: Uint8Array, source: Uint8Array): void {
  const length = Math.min(target.length, source.length);
  const words = (target.byteOffset | source.byteOffset) % 4 === 0 ? length >> 2 : 0;
  if (words > 0) {
    const to = new Int32Array(target.buffer, target.byteOffset, words);
    const from = new Int32Array(source.buffer, source.byteOffset, words);
    for (let at = 0; at < words; at++) to[at] ^= from[at];
  }
  for (let at = 4 * words; at < length; at++) target[at] ^= source[at];
}

export async function parityOf(name: string, bytes: Uint8Array): Promise<Buffer> {
  const { sectors, groups, xorsAt, size } = layoutOf(bytes.length);
  const parity = Buffer.alloc(size);
  const xors = parity.subarray(xorsAt);
  parity.write(MAGIC);
  parity.writeUInt32BE(bytes.length, LENGTH_AT);
  for (let number = 0; number < sectors; number++) {
    if (sliceIsOver()) await yieldIfDue();
    const sector = sectorOf(bytes, number);
    parity.writeUInt32BE(crc32(sector), SUMS_AT + 4 * number);
    xorInto(sectorOf(xors, number % groups), sector);
  }
  parity.writeUInt32BE(headerSum(name, parity, xorsAt), xorsAt - 4);
  return parity;
}

/** Nothing unless these bytes are the parity of an object of that name. */
export function parseParity(name: string, bytes: Uint8Array): Parity | undefined {
  const parity = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  if (parity.length < SUMS_AT || parity.toString("latin1", 0, LENGTH_AT) !== MAGIC) {
    return undefined;
  }
  const length = parity.readUInt32BE(LENGTH_AT);
  const { xorsAt, size } = layoutOf(length);
  const isWhole = parity.length === size &&
    parity.readUInt32BE(xorsAt - 4) === headerSum(name, parity, xorsAt);
  if (!isWhole) return undefined;
  return { length, sums: parity.subarray(SUMS_AT, xorsAt - 4), xors: parity.subarray(xorsAt) };
}

/** Repairs an object in place, as far as it can, and counts sectors. `bytes` has the right length. */
export async function repairWithParity(
  bytes: Uint8Array,
  { sums, xors }: Parity,
): Promise<{ repaired: number; lost: number }> {
  const { sectors, groups } = layoutOf(bytes.length);
  const sumOf = (number: number): number => sums.readUInt32BE(4 * number);
  const flipBack = (number: number): boolean =>
    repairOneByte(sectorOf(bytes, number), sumOf(number), isOneBit) !== undefined;
  function fromOthers(number: number): boolean {
    const sector = sectorOf(bytes, number);
    const rebuilt = new Uint8Array(sectorOf(xors, number % groups).subarray(0, sector.length));
    for (let other = number % groups; other < sectors; other += groups) {
      if (other !== number) xorInto(rebuilt, sectorOf(bytes, other));
    }
    if (crc32(rebuilt) !== sumOf(number)) return false;
    sector.set(rebuilt);
    return true;
  }

  const count = { repaired: 0, lost: 0 };
  for (let group = 0; group < groups; group++, await yieldIfDue()) {
    const bad: number[] = [];
    for (let number = group; number < sectors; number += groups) {
      if (crc32(sectorOf(bytes, number)) !== sumOf(number)) bad.push(number);
    }
    // Flipped bits need no XOR, which leaves it for the one sector with worse damage.
    let left = bad.length === 1 && fromOthers(bad[0]) ? [] : bad.filter((each) => !flipBack(each));
    if (left.length === 1 && fromOthers(left[0])) left = [];
    count.repaired += bad.length - left.length;
    count.lost += left.length;
  }
  return count;
}
