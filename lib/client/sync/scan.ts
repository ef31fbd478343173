/** What a scan is given to work with. */
import type { FileRules } from "../../core/file_rules.ts";
import type { TreePath } from "../../core/paths.ts";
import type { OwnDirectories } from "./exclusions.ts";
import type { Plan } from "./plan.ts";
import type { Source } from "./source.ts";
import type { FolderState } from "./state.ts";

/** What a watching client adds to a scan. */
export interface ScanObserver {
  /** Called before a directory is listed, so that no change can fall between the two. */
  entering(directory: string): void;
  /** Changes below this directory are Larder's own doing. */
  avoid(directory: string): void;
  /** Whether a changed or deleted file is to be left to a later pass. */
  mustWait(path: string, changedAt?: number): boolean;
  /** A scan of the whole folder has ended, after so many milliseconds. */
  scannedWhole(took: number): void;
}

export interface Scan {
  source: Source;
  state: FolderState;
  plan: Plan;
  remote: TreePath;
  own: OwnDirectories;
  /** From `--exclude`. They outrank every ignore file. */
  exclude: string[];
  /** Absent if every file is taken. */
  fileRules?: FileRules;
  allowEmpty: boolean;
  signal: AbortSignal;
  observer?: ScanObserver;
  /** A name of a file with several has changed, come or gone. */
  touchedLink?(inode: number): void;
  /** The path should be in the backup, and is not. */
  leaveOut(path: string, reason: string): void;
  /** The path is of a sort that no backup holds. */
  skip(path: string, what: string): void;
}
