/** The folders that `add` remembers, in a file that a person may edit. Its comments are kept. */
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { applyEdits, type JSONPath, modify, type Node } from "jsonc-parser";
import { causeOf, LarderError } from "../../core/errors.ts";
import { parseTypedPath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { durationInWords, parseDuration } from "../../core/units.ts";
import { waitForLock } from "../../system/file_lock.ts";
import { readTypedFile } from "../../system/typed_file.ts";
import { TypedJson } from "../../system/typed_json.ts";
import { userPath } from "../../system/user_folders.ts";
import { writePrivateFile } from "../fs/temp_file.ts";
import { makeStateDirectory } from "./folder.ts";

const EMPTY =
  `// The folders that \`larder sync\` backs up. A running client takes up changes by itself.
// Each has "folder", and may have "as", "exclude", "before", "after" and "settle", like the flags.
{
  "folders": []
}
`;
const EXAMPLE = '{ "folders": [{ "folder": "~/Documents" }] }';
const KEYS = ["folder", "as", "exclude", "before", "after", "settle"] as const;

export interface FolderSettings {
  /** Absolute. */
  folder: string;
  as?: string;
  exclude: string[];
  before?: string;
  after?: string;
  /** Milliseconds. */
  settle?: number;
}

/** Flags win, but patterns add up: nothing that was excluded comes in by being left unsaid. */
export function mergedSettings(
  remembered: FolderSettings | undefined,
  typed: FolderSettings,
): FolderSettings {
  return {
    folder: remembered?.folder ?? typed.folder,
    as: typed.as ?? remembered?.as,
    exclude: [...new Set([...remembered?.exclude ?? [], ...typed.exclude])],
    before: typed.before ?? remembered?.before,
    after: typed.after ?? remembered?.after,
    settle: typed.settle ?? remembered?.settle,
  };
}

export function settingsFile(stateDirectory: string): string {
  return join(stateDirectory, "folders.json");
}

/** Nothing if no folder was ever added. It does not look at the folders, whose disks may hang. */
export function readSettings(stateDirectory: string): FolderSettings[] | undefined {
  const file = settingsFile(stateDirectory);
  return existsSync(file) ? parseSettings(file, readText(file)) : undefined;
}

function readText(file: string): string {
  return readTypedFile(file, "the list of folders");
}

function parseSettings(file: string, text: string): FolderSettings[] {
  const json = new TypedJson(file, text);
  // An editor that was cut off, or a full disk, must not pass for a wish to stop all backups.
  const list = json.root && json.fields(json.root, ["folders"], EXAMPLE).get("folders");
  if (list?.type !== "array") {
    const at = list ?? json.root ?? { offset: 0 };
    throw json.refusal(at, 'there is no list of "folders"', `Write it like ${EXAMPLE}.`);
  }
  const all: FolderSettings[] = [];
  for (const node of list.children!) {
    const settings = parseFolder(json, node);
    if (all.some(({ folder }) => folder === settings.folder)) {
      throw json.refusal(
        node,
        `${quoted(settings.folder)} is listed twice`,
        "Keep one of the two.",
      );
    }
    all.push(settings);
  }
  return all;
}

function parseFolder(json: TypedJson, node: Node): FolderSettings {
  const fields = json.fields(node, [...KEYS], '{ "folder": "~/Documents" }');
  const read = <Value>(key: typeof KEYS[number], parse: (text: string) => Value): Value[] => {
    const value = fields.get(key);
    return (value ? json.texts(value, key === "exclude") : []).map((text) => {
      try {
        return parse(text);
      } catch (error) {
        throw error instanceof LarderError
          ? json.refusal(value!, error.message, error.hint)
          : error;
      }
    });
  };
  const [folder] = read("folder", parseFolderPath);
  if (!folder) throw json.refusal(node, 'this has no "folder"', "Give the folder's path.");
  return {
    folder,
    as: read("as", (text) => (parseTypedPath(text), text))[0],
    exclude: read("exclude", withoutEscapes),
    before: read("before", String)[0],
    after: read("after", String)[0],
    settle: read("settle", parseDuration)[0],
  };
}

function parseFolderPath(text: string): string {
  return text.trim() === "" ? "" : userPath(withoutEscapes(text), homedir());
}

/** A path from the root has no backslashes to mistake, and a real name may hold any character. */
function withoutEscapes(text: string): string {
  if (!/\p{Cc}/u.test(text) || text.startsWith("/")) return text;
  throw new LarderError(
    "usage",
    `${quoted(text)} holds a control character, as a single backslash in JSON makes one.`,
    "Write each backslash twice, or use forward slashes.",
  );
}

/** Removes and sets folders in one step. With neither, it only makes sure that the file is there. */
export async function changeSettings(
  stateDirectory: string,
  { remove = [], set = [] }: { remove?: string[]; set?: FolderSettings[] },
): Promise<void> {
  const file = settingsFile(stateDirectory);
  makeStateDirectory(stateDirectory);
  try {
    using _lock = waitForLock(`${file}.lock`);
    let text = existsSync(file) ? readText(file) : EMPTY;
    const edit = (path: JSONPath, value: unknown): void => {
      const formattingOptions = { insertSpaces: true, tabSize: 2 };
      text = applyEdits(text, modify(text, ["folders", ...path], value, { formattingOptions }));
    };
    const indexOf = (folder: string): number =>
      parseSettings(file, text).findIndex((each) => each.folder === folder);
    for (const folder of remove) if (indexOf(folder) >= 0) edit([indexOf(folder)], undefined);
    for (const settings of set) {
      const at = indexOf(settings.folder);
      const [now, before] = [settings, parseSettings(file, text)[at] ?? { exclude: [] }].map(
        written,
      );
      if (at < 0) edit([-1], now);
      for (const key of at < 0 ? [] : KEYS) {
        if (JSON.stringify(now[key]) !== JSON.stringify(before[key])) edit([at, key], now[key]);
      }
    }
    parseSettings(file, text);
    // It may be a link into a collection of such files.
    await writePrivateFile(existsSync(file) ? Deno.realPathSync(file) : file, text);
  } catch (error) {
    if (error instanceof LarderError) throw error;
    throw new LarderError(
      "local-file",
      `Cannot write the list of folders ${quoted(file)}: ${causeOf(error)}.`,
      "Free some space, or check its permissions. The list is as it was.",
    );
  }
}

function written(settings: FolderSettings): Record<typeof KEYS[number], unknown> {
  const { folder, as, exclude, before, after, settle } = settings;
  return {
    ...{ folder, as, exclude: exclude.length > 0 ? exclude : undefined, before, after },
    settle: settle ? durationInWords(settle) : settle,
  };
}
