/** Where file systems are mounted in and above a folder. One that goes must not pass for deleted. */
import { Buffer } from "node:buffer";
import { dirname } from "node:path";
import { LarderError } from "../../core/errors.ts";
import { parentOf } from "../../core/paths.ts";
import { nameFromBytes } from "../../core/raw_names.ts";
import { quoted } from "../../core/text.ts";
import { escaped } from "../fs/raw_paths.ts";
import type { Source } from "../fs/source.ts";
import { type Stat, statOrNothing } from "../fs/stat.ts";

/** The mount points that one scan comes across. */
export class Mounts {
  #table = mountTable();
  readonly #seen = new Map<string, number>();

  constructor(private readonly source: Source) {}

  /**
   * 1 for a mount point, and otherwise 0. For the folder itself, the depth of the mount point that
   * it lies on. Either way the number falls when a file system goes, and is the same after a reboot.
   */
  levelOf(path: string, stat: Stat, parentDevice: number | undefined): number {
    const level = path === ""
      ? this.#depthOfMountAbove(this.source.root)
      : Number(stat.device !== parentDevice || this.#table.has(this.source.absolute(path)));
    if (level > 0) this.#seen.set(path, level);
    return level;
  }

  /** Whether a directory that had this level is now without its file system. It may be gone. */
  isMissing(path: string, level = 0): boolean {
    const { source } = this;
    if (level === 0) return false;
    if (path === "") return this.#depthOfMountAbove(nearestExisting(source.root)) < level;
    const stat = source.stat(path);
    return !stat || this.levelOf(path, stat, source.stat(parentOf(path))?.device) < level;
  }

  /** A file system that went during the scan made the rest of it look deleted. */
  refuseIfAnyWent(): void {
    const { source } = this;
    if (this.#seen.size === 0) return;
    this.#table = mountTable();
    for (const [path, level] of this.#seen) {
      const stat = source.stat(path);
      if (stat && this.levelOf(path, stat, source.stat(parentOf(path))?.device) >= level) continue;
      throw new LarderError(
        "local-file",
        `The disk that held ${quoted(source.absolute(path))} went away during the pass.`,
        "Mount it, and run the command again. No deletion was recorded.",
      );
    }
  }

  #depthOfMountAbove(path: string): number {
    const parent = dirname(path);
    if (parent === path) return 0;
    const isMount = this.#table.has(escaped(path)) ||
      statOrNothing(path)?.dev !== statOrNothing(parent)?.dev;
    return isMount ? path.split(/[\\/]/).length - 1 : this.#depthOfMountAbove(parent);
  }
}

export function missingDisk(root: string): LarderError {
  return new LarderError(
    "local-file",
    `The disk that held the folder ${quoted(root)} is not mounted.`,
    "Mount it. If it is lost, restore to a place that you name: larder restore PATH TARGET.",
  );
}

function nearestExisting(path: string): string {
  return statOrNothing(path) || dirname(path) === path ? path : nearestExisting(dirname(path));
}

/** Linux's own list. It also has bind mounts, which the device number does not give away. */
function mountTable(): Set<string> {
  let text: string;
  try {
    text = Buffer.from(Deno.readFileSync("/proc/self/mountinfo")).toString("latin1");
  } catch {
    return new Set();
  }
  const pointOf = (line: string): string => {
    const bytes = (line.split(" ")[4] ?? "")
      .replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8)));
    return nameFromBytes(Buffer.from(bytes, "latin1"));
  };
  return new Set(text.split("\n").map(pointOf));
}
