import type { FileSystem } from "./file_system.ts";
import { lacksLinkPrivilege, linkText, windowsDestination } from "./platform_rules.ts";

/** Makes a symlink, or the nearest thing that Windows allows. Gives a warning in that case. */
export function createSymlink(fs: FileSystem, target: string, place: string): string | undefined {
  if (fs.os !== "windows") return void fs.makeSymlink(target, place);
  const destination = windowsDestination(place, target);
  const isDirectory = destination !== undefined && fs.leadsToDirectory(destination);
  try {
    return void fs.makeSymlink(linkText(target, fs.os), place, isDirectory ? "dir" : "file");
  } catch (error) {
    if (!lacksLinkPrivilege(error, fs.os)) throw error;
    if (!isDirectory) {
      throw new Error("Windows makes symlinks only in Developer Mode or for an administrator");
    }
    fs.makeSymlink(destination, place, "junction");
    return "as a junction, because Windows did not allow a symlink";
  }
}
