import { LRUCache } from "lru-cache";
import { freeNow } from "../../core/buffers.ts";
import { hasCode } from "../../core/errors.ts";
import { KiB, MiB } from "../../core/limits.ts";
import type { RepairingBackend } from "./with_parity.ts";

/** Fetched in one request once a reader is seen to walk through a pack. */
const SPAN_BYTES = 12 * MiB;
const MAX_SPANS = 3;
/** Between two blocks lies only the ZIP header of the second. */
const NEIGHBOUR_BYTES = KiB;

interface Span {
  start: number;
  end: number;
  /** Absent if it is only known that this range was read. */
  bytes?: Promise<Uint8Array | undefined>;
}

/** Requests cost money, so the second of two neighbouring reads fetches what follows it too. */
export function readingAhead(backend: RepairingBackend): RepairingBackend {
  const spans = new LRUCache<string, Span>({
    max: MAX_SPANS,
    // Readers that already wait for these bytes get their turn first.
    dispose: ({ bytes }) => void bytes?.then(freeNow, () => {}),
  });
  const reader: RepairingBackend = {
    ...backend,

    async get(name, offset, length) {
      let span = spans.get(name);
      const isHeld = span?.bytes && offset >= span.start && offset + length <= span.end;
      if (span?.bytes && !isHeld && offset >= span.start && offset < span.end) {
        // The part that is at hand is not paid for twice.
        const held = span.end - offset;
        const head = await reader.get(name, offset, held);
        if (head.length < held) return head;
        const whole = new Uint8Array(length);
        const rest = await reader.get(name, offset + held, length - held);
        whole.set(head);
        whole.set(rest, held);
        return whole.subarray(0, held + rest.length);
      }
      if (span && !isHeld && offset > span.start && offset <= span.end + NEIGHBOUR_BYTES) {
        const end = offset + Math.max(length, SPAN_BYTES);
        // Damage further on must not count against the range that was asked for.
        const bytes = backend.get(name, offset, end - offset).catch((error) => {
          if (hasCode(error, "damaged")) return undefined;
          spans.delete(name);
          throw error;
        });
        spans.set(name, span = { start: offset, end, bytes });
      } else if (!isHeld) spans.set(name, span = { start: offset, end: offset + length });
      const bytes = await span!.bytes;
      if (!bytes) return backend.get(name, offset, length);
      return new Uint8Array(bytes.subarray(offset - span!.start).subarray(0, length));
    },

    async inspect(name) {
      const inspection = await backend.inspect(name);
      spans.delete(name);
      return inspection;
    },

    put: (name, bytes) => backend.put(name, bytes).finally(() => spans.delete(name)),

    remove(name) {
      spans.delete(name);
      return backend.remove(name);
    },

    forget(name) {
      spans.delete(name);
      backend.forget?.(name);
    },
  };
  return reader;
}
