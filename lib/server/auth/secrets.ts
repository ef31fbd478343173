import { hash, timingSafeEqual } from "node:crypto";

/** 256 random bits, in characters that are safe in a URL, a header and a command line. */
export function newSecret(): string {
  return crypto.getRandomValues(new Uint8Array(32)).toHex();
}

/** Takes the same time wherever the two differ, and whatever the secret's length. */
export function isSameSecret(given: string, secret: string): boolean {
  return timingSafeEqual(hash("sha256", given, "buffer"), hash("sha256", secret, "buffer"));
}
