/** One fault in synced bytes, of the kinds that Larder promises to repair by itself. */
import type { Chance } from "./chance.ts";
import type { CachedDirectory } from "./medium.ts";

/** Call it when nothing is unsynced. Says what it did. */
export function rot(root: CachedDirectory, chance: Chance): string | undefined {
  const folder = chance.pick(["hot", "cold", "cold", "journal", "."]);
  const names = (folder === "." ? root : root.names.get(folder))?.names ?? new Map();
  const candidates = [...names].filter(([name, file]) =>
    file.bytes?.length > 0 && (!name.endsWith(".zip") || names.has(`${name}.parity`)) &&
    (!/^(mirrors|bucket)\.json$/.test(name) || names.has(`${name}.copy`))
  );
  if (candidates.length === 0) return undefined;
  const [, file] = chance.pick(candidates.sort(([a], [b]) => a < b ? -1 : 1));
  const at = chance.below(file.bytes.length);
  const isRun = folder === "cold" && chance.percent(50);
  const bit = 1 << chance.below(8);
  file.rot((bytes) => isRun ? bytes.fill(0, at, at + 4096) : bytes[at] ^= bit);
  return `rot: ${isRun ? "a lost run" : "a flipped bit"} in ${folder}`;
}
