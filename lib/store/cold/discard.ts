import { KiB } from "../../core/limits.ts";

/** Smaller buffers may be slices of a pool that the runtime shares. */
const OWN_MEMORY_BYTES = 128 * KiB;

/**
 * Frees a block's memory now. The garbage collector sees only a small object, and would let a
 * hundred megabytes of these pile up. Every view of the memory is empty afterwards.
 */
export function discard(bytes: Uint8Array | undefined): void {
  if (bytes && bytes.length >= OWN_MEMORY_BYTES) (bytes.buffer as ArrayBuffer).transfer(0);
}
