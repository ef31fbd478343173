import type { Disk } from "./disk.ts";
import { lacksLinkPrivilege, linkText, windowsDestination } from "./platform_rules.ts";

/** Makes a symlink, or the nearest thing that Windows allows. Gives a remark in that case. */
export function createSymlink(disk: Disk, target: string, place: string): string | undefined {
  if (disk.os !== "windows") return void disk.makeSymlink(target, place);
  const destination = windowsDestination(place, target);
  const isDirectory = destination !== undefined && disk.leadsToDirectory(destination);
  try {
    return void disk.makeSymlink(linkText(target, disk.os), place, isDirectory ? "dir" : "file");
  } catch (error) {
    if (!lacksLinkPrivilege(error, disk.os)) throw error;
    if (!isDirectory) {
      throw new Error("Windows makes symlinks only in Developer Mode or for an administrator");
    }
    disk.makeSymlink(destination, place, "junction");
    return "as a junction, because Windows did not allow a symlink";
  }
}
