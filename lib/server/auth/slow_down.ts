/**
 * Makes an address that keeps sending wrong tokens wait for its refusals. A right token never
 * waits: behind a proxy everybody has one address, and a guesser must not stop their backups.
 */
import { setTimeout } from "node:timers/promises";
import type { MiddlewareHandler } from "hono";
import { LRUCache } from "lru-cache";
import { LarderError } from "../../core/errors.ts";
import { SECOND } from "../../core/limits.ts";
import type { RouteEnv } from "../route.ts";

/** Enough for a person who mistypes. */
const FREE_FAILURES = 5;
const FIRST_DELAY_MS = 250;
/** Short of the time for which a stopping server waits for requests. */
const MAX_DELAY_MS = 4 * SECOND;
/** An address without a failure for this long starts afresh. */
const FORGET_AFTER_MS = 15 * 60 * SECOND;
/** About 1 MB. Beyond it the address that failed longest ago is forgotten. */
export const MAX_FAILING_ADDRESSES = 10_000;
/** Each waiting refusal holds a connection. Further ones are answered with 429 at once. */
export const MAX_WAITING_REFUSALS = 32;

/** The recent failures of each address. */
export class Failures {
  readonly #byAddress = new LRUCache<string, { count: number; at: number }>({
    max: MAX_FAILING_ADDRESSES,
  });

  /** Counts one, and gives the milliseconds for which its answer is held back. */
  add(address: string, now = performance.now()): number {
    const last = this.#byAddress.get(address);
    const count = last && now - last.at < FORGET_AFTER_MS ? last.count + 1 : 1;
    this.#byAddress.set(address, { count, at: now });
    if (count <= FREE_FAILURES) return 0;
    return Math.min(FIRST_DELAY_MS * 2 ** (count - FREE_FAILURES - 1), MAX_DELAY_MS);
  }
}

export function slowDownGuesses(
  wait: (ms: number) => Promise<void> = setTimeout,
): MiddlewareHandler<RouteEnv> {
  const failures = new Failures();
  let waiting = 0;
  return async (c, next) => {
    await next();
    if (c.res.status !== 401) return;
    const isGuess = c.req.header("authorization") !== undefined || c.req.path === "/sign-in";
    const delay = isGuess ? failures.add(c.env.address) : 0;
    if (delay === 0) return;
    if (waiting >= MAX_WAITING_REFUSALS) {
      c.header("Retry-After", String(MAX_DELAY_MS / SECOND));
      throw new LarderError(
        "too-many-failures",
        "This token is wrong, like too many others from this address.",
        "Check the token, and wait a few seconds before you try again.",
      );
    }
    waiting++;
    await wait(delay);
    waiting--;
  };
}
