/** Finds a wrong byte from a CRC-32. The caller proves the result by a stronger check. */
import { crc32 } from "node:zlib";

/** What each byte adds to a CRC-32. No two entries have the same top byte, so a step can be undone. */
const TABLE = Uint32Array.from({ length: 256 }, (_, entry) => {
  for (let bit = 0; bit < 8; bit++) entry = entry & 1 ? 0xEDB88320 ^ (entry >>> 1) : entry >>> 1;
  return entry;
});
const BY_TOP_BYTE = new Uint8Array(256);
TABLE.forEach((entry, byte) => BY_TOP_BYTE[entry >>> 24] = byte);

/**
 * Changes the one byte that gives the bytes this CRC-32 and makes `isProven` hold, and gives its
 * offset. If there is none, the bytes stay as they were. `mask` has the bits that were wrong.
 *
 * A CRC is linear, so the difference of two depends only on the error and on how far from the end it
 * lies. This runs the difference backwards, a byte at a time, until it fits into one byte.
 */
export function repairOneByte(
  bytes: Uint8Array,
  crc: number,
  isProven: (mask: number) => boolean,
): number | undefined {
  let difference = (crc32(bytes) ^ crc) >>> 0;
  for (let at = bytes.length - 1; at >= 0 && difference !== 0; at--) {
    const byte = BY_TOP_BYTE[difference >>> 24];
    difference = (((difference ^ TABLE[byte]) << 8) | byte) >>> 0;
    if (difference > 0xFF) continue;
    bytes[at] ^= difference;
    if (isProven(difference)) return at;
    bytes[at] ^= difference;
  }
  return undefined;
}

export function isOneBit(mask: number): boolean {
  return mask !== 0 && (mask & (mask - 1)) === 0;
}
