import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { LarderError } from "../core/errors.ts";
import { quoted } from "../core/text.ts";

function perUserFolder(xdgVariable: string, xdgDefault: string): string {
  if (Deno.build.os === "windows") {
    return join(Deno.env.get("LOCALAPPDATA") || join(homedir(), "AppData", "Local"), "Larder");
  }
  const base = Deno.build.os === "darwin" ? "Library/Application Support" : xdgDefault;
  return join(Deno.env.get(xdgVariable) || join(homedir(), base), "larder");
}

export function defaultDataDirectory(): string {
  return join(perUserFolder("XDG_DATA_HOME", ".local/share"), "data");
}

export function defaultStateDirectory(): string {
  return join(perUserFolder("XDG_STATE_HOME", ".local/state"), "state");
}

/** `deno task` moves to the project's root, and notes where the user stood. */
export function userDirectory(): string {
  const stood = Deno.env.get("INIT_CWD");
  // npm sets the variable too, and children inherit it, so it counts only in the project's root.
  const inProjectRoot = import.meta.dirname && resolve(import.meta.dirname, "../..") === Deno.cwd();
  return stood && inProjectRoot ? stood : Deno.cwd();
}

const HOME = Deno.build.os === "windows" ? /^~(?=$|[/\\])/ : /^~(?=$|\/)/;

/**
 * A path as the user meant it. No shell expands the `~` in `--data=~/x` or in a file. Release 0.1 made
 * a directory of that name, and where the path still leads into one, the data is there.
 */
export function userPath(path: string, from?: string): string {
  if (isAbsolute(path)) return resolve(path);
  const literal = resolve(from ?? userDirectory(), path);
  const isInHome = HOME.test(path) && !existsSync(literal);
  return isInHome ? resolve(join(homedir(), path.slice(1))) : literal;
}

/** Like `userPath`, but refuses to make a file or directory whose name only a slip explains. */
export function settingPath(path: string, from?: string): string {
  const slips: [RegExp, cause: string, hint: string][] = [
    [
      /\p{Cc}/u,
      "holds a control character, as a single backslash in JSON makes one",
      "Write each backslash twice, or use forward slashes.",
    ],
    [/^(["']).*\1$/s, "has quotes around it that no shell has removed", "Leave them out."],
    [
      /^(~[^/\\]|\$\{?\w|%\w+%)/,
      "starts with something that only a shell would expand",
      "Write the whole path, or start it with ~/ for your home directory.",
    ],
  ];
  const [, cause, hint] = slips.find(([sign]) => sign.test(path)) ?? [];
  const absolute = userPath(path, from);
  if (!cause || existsSync(absolute)) return absolute;
  throw new LarderError("usage", `The path ${quoted(path)} ${cause}.`, hint!);
}
