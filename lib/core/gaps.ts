/** The words for a moment that is not whole, the same in a terminal and in a ZIP. */
import type { FolderGaps, LeftOut } from "./protocol.ts";
import { printable, quoted } from "./text.ts";

export const UNFINISHED =
  "a pass had not finished, so files may be missing or of different moments";

function gapLine({ path, reason }: LeftOut): string {
  return `  ${quoted(path)}: ${printable(reason)}`;
}

/** `howToGet` is given the time of the last whole restore point. */
export function gapLines(
  { folder, unfinished, paths, lastWhole }: FolderGaps,
  howToGet: (time: string) => string,
): string[] {
  return [
    `This state of ${quoted(folder)} is not whole:`,
    ...unfinished ? [`  ${UNFINISHED}`] : [],
    ...paths.map(gapLine),
    lastWhole
      ? `The last whole restore point is ${printable(lastWhole)}. ${howToGet(printable(lastWhole))}`
      : "No restore point before it is whole.",
  ];
}
