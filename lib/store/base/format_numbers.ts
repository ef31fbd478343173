/** Each stored format states its own number, so that one can be raised without the others. */
import { LarderError } from "../../core/errors.ts";

/** What this Larder writes. It reads every number up to that. See docs/format.md. */
export const FORMATS = {
  dataDirectory: 2,
  journal: 2,
  hotPack: 1,
  coldPack: 1,
  mirror: 1,
  parity: 1,
  sealedObject: 1,
  upload: 2,
};

/** `what` names the thing that has the number `found`. */
export function requireKnownFormat(
  format: keyof typeof FORMATS,
  found: unknown,
  what: string,
): void {
  if (typeof found !== "number" || found <= FORMATS[format]) return;
  throw new LarderError(
    "newer-format",
    `${what} has format ${found}, and this Larder knows formats up to ${FORMATS[format]}.`,
    "Upgrade Larder. Nothing was changed.",
  );
}
