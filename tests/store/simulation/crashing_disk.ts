import { posix } from "node:path";
import { GiB } from "../../../lib/core/limits.ts";
import type { Disk, DiskFile } from "../../../lib/system/disk.ts";
import type { Life } from "./life.ts";
import { CachedDirectory, CachedFile } from "./medium.ts";

function systemError(code: string): Error {
  return Object.assign(new Error(`simulated ${code}`), { code });
}

/** Names a file by its role, which also keeps the random part of a pack's name out of the trace. */
function roleInData(path: string): string {
  if (/^journal\/\d+\.log$/.test(path)) return "journal";
  if (/^journal\/\d+\.log\.tmp$/.test(path)) return "new journal";
  if (/\.parity(\.tmp)?$/.test(path)) return "parity";
  return /^(hot|cold)\//.test(path) ? `${posix.dirname(path)} pack` : path;
}

/** The data directory as one life of the server sees it. Another disk has a `name` for its steps. */
export function crashingDisk(
  root: CachedDirectory,
  life: Life,
  free: () => number | undefined,
  name?: string,
): Disk {
  const roleOf = (path: string): string => name ? `${name} object` : roleInData(path);
  const find = (path: string) => {
    life.requireAlive();
    return path === "." ? root : find(posix.dirname(path))?.names.get(posix.basename(path));
  };
  const existing = (path: string) => {
    const node = find(path);
    if (!node) throw systemError("ENOENT");
    return node;
  };
  const parentOf = (path: string): CachedDirectory => existing(posix.dirname(path));
  return {
    open(path, mode) {
      if (mode === "create") {
        life.step(`create ${roleOf(path)}`);
        if (life.fails()) throw systemError("ENOSPC");
        if (find(path)) find(path).truncate(0);
        else parentOf(path).change([posix.basename(path), new CachedFile()]);
      }
      return crashingFile(existing(path), roleOf(path), life);
    },
    list: (directory) => [...existing(directory).names.keys()].sort(),
    sizeOf: (path) => existing(path).bytes.length,
    makeDirectory(path) {
      if (find(path)) return;
      life.step(`make ${path}`);
      parentOf(path).change([posix.basename(path), new CachedDirectory()]);
    },
    rename(from, to) {
      life.step(`rename ${roleOf(from)}`);
      if (life.fails()) throw systemError("ENOSPC");
      parentOf(from).change([posix.basename(from)], [posix.basename(to), existing(from)]);
    },
    async remove(path) {
      await life.chance.delay();
      life.step(`remove ${roleOf(path)}`);
      if (life.fails()) throw systemError("EIO");
      parentOf(path).change([posix.basename(path)]);
    },
    syncDirectory: (directory) =>
      sync(
        () => existing(directory),
        `${name ?? (directory === "." ? "data" : directory)} directory`,
        life,
      ),
    space: () => ({ free: free() ?? 50 * GiB, total: 100 * GiB }),
  };
}

async function sync(node: () => CachedFile | CachedDirectory, kind: string, life: Life) {
  const end = node().beginSync(life.chance);
  const isIgnored = life.ignores(node().onlyShrinks ? `${kind} after a removal` : kind);
  await life.chance.delay();
  life.step(`sync ${kind}`);
  const fails = life.fails();
  if (!isIgnored) end(!fails);
  if (fails) throw systemError(life.chance.pick(["EIO", "ENOSPC"]));
}

function crashingFile(file: CachedFile, role: string, life: Life): DiskFile {
  let closed = false;
  const opened = (): CachedFile => {
    life.requireAlive();
    if (closed) throw new Error(`A ${role} was used after it was closed.`);
    return file;
  };
  return {
    size: () => opened().bytes.length,
    read(into, at) {
      const bytes = opened().bytes.subarray(at, at + into.length);
      into.set(bytes);
      return bytes.length;
    },
    write(bytes, at) {
      // In two parts, since a kill or a full disk can end a write halfway.
      const first = life.chance.below(bytes.length + 1);
      opened().write(bytes.subarray(0, first), at);
      life.step(`write ${role}`);
      if (life.fails()) throw systemError("ENOSPC");
      file.write(bytes, at);
    },
    truncate(size) {
      life.step(`truncate ${role}`);
      opened().truncate(size);
    },
    sync: () => sync(opened, role, life),
    [Symbol.dispose]: () => void (closed = true),
  };
}
