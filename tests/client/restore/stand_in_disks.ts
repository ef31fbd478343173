/** File systems of other kinds, played on top of the real one. */
import { type FileSystem, LOCAL_FILE_SYSTEM } from "../../../lib/client/fs/file_system.ts";

/** Keeps names as they were written, but takes two that fold alike for one. */
export function foldingDisk(fold: (name: string) => string, os = LOCAL_FILE_SYSTEM.os): FileSystem {
  const spelled = (directory: string, name: string): string => {
    if (!LOCAL_FILE_SYSTEM.leadsToDirectory(`${directory}/`)) return name;
    const names = Array.from(Deno.readDirSync(`${directory}/`), (entry) => entry.name);
    return names.includes(name) ? name : names.find((each) => fold(each) === fold(name)) ?? name;
  };
  const real = (path: string): string =>
    path.split("/").slice(1).reduce((above, name) => `${above}/${spelled(above, name)}`, "");
  return {
    ...LOCAL_FILE_SYSTEM,
    os,
    lstat: (path) => LOCAL_FILE_SYSTEM.lstat(real(path)),
    leadsToDirectory: (path) => LOCAL_FILE_SYSTEM.leadsToDirectory(real(path)),
    usablePath: (path) => LOCAL_FILE_SYSTEM.usablePath(real(path)),
    readLink: (path) => LOCAL_FILE_SYSTEM.readLink(real(path)),
    makeDirectory: (path, mode) => LOCAL_FILE_SYSTEM.makeDirectory(real(path), mode),
    makeSymlink: (target, path) => LOCAL_FILE_SYSTEM.makeSymlink(target, real(path)),
    makeHardLink: (from, to) => LOCAL_FILE_SYSTEM.makeHardLink(real(from), real(to)),
    rename: (from, to) => LOCAL_FILE_SYSTEM.rename(real(from), real(to)),
    renameIfFree: () => false,
    remove: (path) => LOCAL_FILE_SYSTEM.remove(real(path)),
  };
}

export const windowsDisk = (): FileSystem => foldingDisk((name) => name.toUpperCase(), "windows");

/** An error as the runtime words it. */
export function osError(text: string, number: number): Error {
  return new Error(`${text} (os error ${number}): call 'path'`);
}
