/** How long mirrors keep what the server has dropped, and the one way to cut that short. */
import { DAY, MINUTE } from "../../../core/limits.ts";
import { type Disk, writeDurably } from "../../../system/disk.ts";
import { hasFile, readJson } from "../../base/disk.ts";
import type { Marks } from "../../catalog/marks.ts";

/** `mirror expire` leaves it in the data directory, which no token can write to. */
export const EXPIRY_FILE = "expire-mirrors.json";

export interface ExpiryRequest {
  /** Also what the mirror has no replacement for yet. */
  force?: boolean;
}

export function requestExpiry(disk: Disk, request: ExpiryRequest): Promise<void> {
  const bytes = new TextEncoder().encode(`${JSON.stringify(request)}\n`);
  return writeDurably(disk, EXPIRY_FILE, (file) => file.write(bytes, 0));
}

export function readExpiryRequest(disk: Disk): ExpiryRequest | undefined {
  return hasFile(disk, EXPIRY_FILE)
    ? { force: readJson(disk, EXPIRY_FILE)?.force === true }
    : undefined;
}

/**
 * Time as the grace counts it. It never goes back, and a jump counts as one day at most, so a wrong
 * clock cannot use the grace up. If the catalog is lost it starts from 0, which only lengthens it.
 */
export class GraceClock {
  #elapsed: number;
  #seenAt: number;
  #saved: number;

  constructor(private readonly marks: Marks, private readonly now: () => number) {
    this.#saved = this.#elapsed = marks.get("graceElapsed") ?? 0;
    this.#seenAt = marks.get("graceSeenAt") ?? now();
  }

  /** `save` if the value is about to be stored in a mirror. */
  read({ save = false } = {}): number {
    const now = this.now();
    this.#elapsed += Math.min(Math.max(now - this.#seenAt, 0), DAY);
    this.#seenAt = now;
    if (save || this.#elapsed - this.#saved > 10 * MINUTE) {
      this.marks.set("graceSeenAt", now);
      this.marks.set("graceElapsed", this.#saved = this.#elapsed);
    }
    return this.#elapsed;
  }
}
