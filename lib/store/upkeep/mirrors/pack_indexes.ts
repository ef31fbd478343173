import { hasCode } from "../../../core/errors.ts";
import type { Mirror } from "../../backends/mirror.ts";
import { unreadableObject } from "../../backends/backend.ts";
import { readRemains } from "../../backends/mirror_contents.ts";
import type { PackIndex } from "../../formats/cold_pack.ts";

/** The index of a mirror's own copy of a pack, and that copy's size. Nothing if it is beyond repair. */
export function indexOn(
  mirror: Mirror,
  name: string,
): Promise<{ index: PackIndex; size: number } | undefined> {
  return mirror.read(async ({ backend, sizes }) => {
    // Loading the ZIP library would slow every start.
    const { readPackIndex } = await import("../../formats/cold_pack.ts");
    try {
      const size = sizes.get(name) ?? 0;
      const index = await readPackIndex(name, size, async (at, length) => {
        const bytes = await backend.get(name, at, length);
        return bytes.length < length ? Promise.reject(unreadableObject(name)) : bytes;
      });
      return { index, size };
    } catch (error) {
      if (!hasCode(error, "damaged", "wrong-key")) throw error;
    }
    const { bytes } = await readRemains(backend, name);
    const fetch = (at: number, length: number): Promise<Uint8Array> =>
      Promise.resolve(new Uint8Array(bytes.subarray(at, at + length)));
    return { index: await readPackIndex(name, bytes.length, fetch), size: bytes.length };
  }).catch((error) => hasCode(error, "damaged") ? undefined : Promise.reject(error));
}
