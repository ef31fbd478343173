/** File systems of other kinds, played on top of the real one. */
import { type Disk, LOCAL_DISK } from "../../../lib/client/restore/disk.ts";

/** Keeps names as they were written, but takes two that fold alike for one. */
export function foldingDisk(fold: (name: string) => string, os = LOCAL_DISK.os): Disk {
  const spelled = (directory: string, name: string): string => {
    if (!LOCAL_DISK.leadsToDirectory(`${directory}/`)) return name;
    const names = Array.from(Deno.readDirSync(`${directory}/`), (entry) => entry.name);
    return names.includes(name) ? name : names.find((each) => fold(each) === fold(name)) ?? name;
  };
  const real = (path: string): string =>
    path.split("/").slice(1).reduce((above, name) => `${above}/${spelled(above, name)}`, "");
  return {
    os,
    lstat: (path) => LOCAL_DISK.lstat(real(path)),
    leadsToDirectory: (path) => LOCAL_DISK.leadsToDirectory(real(path)),
    usablePath: (path) => LOCAL_DISK.usablePath(real(path)),
    readLink: (path) => LOCAL_DISK.readLink(real(path)),
    makeDirectory: (path, mode) => LOCAL_DISK.makeDirectory(real(path), mode),
    makeSymlink: (target, path) => LOCAL_DISK.makeSymlink(target, real(path)),
    makeHardLink: (from, to) => LOCAL_DISK.makeHardLink(real(from), real(to)),
    rename: (from, to) => LOCAL_DISK.rename(real(from), real(to)),
    remove: (path) => LOCAL_DISK.remove(real(path)),
  };
}

export const windowsDisk = (): Disk => foldingDisk((name) => name.toUpperCase(), "windows");

/** An error as the runtime words it. */
export function osError(text: string, number: number): Error {
  return new Error(`${text} (os error ${number}): call 'path'`);
}
