/** How long mirrors keep what the server has dropped, and the one way to cut that short. */
import { DAY, MINUTE } from "../../../core/limits.ts";
import { type Disk, writeDurably } from "../../../system/disk.ts";
import { hasFile, readJson } from "../../base/disk.ts";
import type { Marks } from "../../catalog/marks.ts";

/** `mirror expire` leaves it in the data directory, which no token can write to. A prune removes it. */
export const EXPIRY_FILE = "expire-mirrors.json";
/** The server's answer. In a file of its own, so that writing it never brings a request back. */
const EXPIRED_FILE = "expired-mirrors.json";

export interface ExpiryRequest {
  id: string;
  /** On a full mirror, also what that has no replacement for yet. */
  force?: boolean;
}

interface ExpiryAnswer {
  id: string;
  /** The disks that have done it. Another may yet be plugged into one of their places. */
  disks: string[];
  /** Every place has had such a disk. */
  isDone?: boolean;
}

function writeJson(disk: Disk, name: string, value: object): Promise<void> {
  const bytes = new TextEncoder().encode(`${JSON.stringify(value)}\n`);
  return writeDurably(disk, name, (file) => file.write(bytes, 0));
}

/** Gives the request's id. */
export async function requestExpiry(
  disk: Disk,
  { force }: Pick<ExpiryRequest, "force">,
): Promise<string> {
  const id = crypto.randomUUID();
  await writeJson(disk, EXPIRY_FILE, { id, force });
  return id;
}

export function readExpiryRequest(disk: Disk): ExpiryRequest | undefined {
  const { id, force } = hasFile(disk, EXPIRY_FILE) && readJson(disk, EXPIRY_FILE) || {};
  return typeof id === "string" ? { id, force: force === true } : undefined;
}

export function readExpiryAnswer(disk: Disk, id: string): ExpiryAnswer {
  const found = hasFile(disk, EXPIRED_FILE) ? readJson(disk, EXPIRED_FILE) : undefined;
  const isRight = found?.id === id && Array.isArray(found.disks);
  return isRight ? found as unknown as ExpiryAnswer : { id, disks: [] };
}

export function writeExpiryAnswer(disk: Disk, answer: ExpiryAnswer): Promise<void> {
  return writeJson(disk, EXPIRED_FILE, answer);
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
