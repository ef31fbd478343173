/** Which files other programs have open. Windows needs no such list, as it refuses to replace them. */
import { namesIn, statOrNothing } from "./stat.ts";

/** By inode. A match on another file system only keeps a file that could have been replaced. */
export interface FilesInUse {
  open: Set<number>;
  written: Set<number>;
}

/** As far as this user may see. On Linux that includes the locks of all users, as SQLite holds them. */
export function filesInUse(): FilesInUse {
  const found = { open: new Set<number>(), written: new Set<number>() };
  const uses = Deno.build.os === "linux"
    ? usesInProc()
    : Deno.build.os === "darwin"
    ? usesByLsof()
    : [];
  for (const [inode, isWritten] of uses) {
    found.open.add(inode);
    if (isWritten) found.written.add(inode);
  }
  return found;
}

/** From open(2). Its bits are zero for reading only. */
const ACCESS_MODE = 3;

type Use = [inode: number, isWritten: boolean];

function* usesInProc(): Generator<Use> {
  for (
    const [, kind, inode] of textOf("/proc/locks").matchAll(/ (READ|WRITE) +\S+ \w+:\w+:(\d+) /g)
  ) {
    yield [Number(inode), kind === "WRITE"];
  }
  for (const process of namesIn("/proc").filter((name) => /^\d+$/.test(name))) {
    for (const descriptor of namesIn(`/proc/${process}/fd`)) {
      const link = `/proc/${process}/fd/${descriptor}`;
      if (!isFile(link)) continue;
      const info = textOf(`/proc/${process}/fdinfo/${descriptor}`);
      const flags = parseInt(/^flags:\s*(\d+)/m.exec(info)?.[1] ?? "", 8);
      // Linux 5.14 and later tell it. A stat may wait for a share that hangs.
      const inode = Number(/^ino:\s*(\d+)/m.exec(info)?.[1] ?? statOrNothing(link)?.ino);
      if (inode) yield [inode, (flags & ACCESS_MODE) !== 0];
    }
  }
}

/** Pipes and sockets have inodes of their own, which a file may share. */
function isFile(link: string): boolean {
  try {
    return /^\/(?!dev\/(?!shm)|proc\/|sys\/|memfd:)/.test(Deno.readLinkSync(link));
  } catch (error) {
    return error instanceof Deno.errors.InvalidData;
  }
}

function* usesByLsof(): Generator<Use> {
  let text: string;
  try {
    const env = { PATH: `${Deno.env.get("PATH") ?? "/usr/bin"}:/usr/sbin` };
    const { stdout } = new Deno.Command("lsof", { args: ["-wnP", "-Ffati"], env }).outputSync();
    text = new TextDecoder().decode(stdout);
  } catch {
    return;
  }
  for (const [, access, inode] of text.matchAll(/^a([rwu])\ntREG\ni(\d+)$/gm)) {
    yield [Number(inode), access !== "r"];
  }
}

/** Empty if it has gone, or is another user's. */
function textOf(path: string): string {
  try {
    return Deno.readTextFileSync(path);
  } catch {
    return "";
  }
}
