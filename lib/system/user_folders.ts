import { homedir } from "node:os";
import { join, resolve } from "node:path";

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

/** A path as the user meant it. `deno task` moves to the project's root and notes where they stood. */
export function userPath(path: string): string {
  const stood = Deno.env.get("INIT_CWD");
  // npm sets the variable too, and children inherit it, so it counts only in the project's root.
  const inProjectRoot = import.meta.dirname && resolve(import.meta.dirname, "../..") === Deno.cwd();
  return resolve(stood && inProjectRoot ? stood : Deno.cwd(), path);
}
