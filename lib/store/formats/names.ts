import { randomBytes } from "node:crypto";

/** Names sort by age. The random part keeps a name from ever meaning two different packs. */
export function nextPackName(existing: Iterable<string>, extension: string): string {
  let highest = 0;
  for (const name of existing) highest = Math.max(highest, parseInt(name, 10) || 0);
  return `${String(highest + 1).padStart(8, "0")}-${randomBytes(4).toString("hex")}.${extension}`;
}

export function isPackName(name: string, extension: string): boolean {
  return /^\d{8,}-[0-9a-f]{8}\.(\w+)$/.exec(name)?.[1] === extension;
}
