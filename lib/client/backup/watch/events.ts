/** Change events from the system, in whichever way it offers them. */
import { causeOf } from "../../../core/errors.ts";
import { pause } from "../../../core/scheduling.ts";
import { escaped } from "../../fs/raw_paths.ts";
import { pathBelow } from "../../fs/platform.ts";
import type { Source } from "../../fs/source.ts";

export interface ChangeListener {
  /** Something happened at or below a path. The empty path also stands for lost events. */
  changed(path: string): void;
  /** Some changes will go untold, for a reason given as a sentence. */
  failed(reason: string): void;
}

export interface ChangeEvents extends Disposable {
  /** Makes sure that changes to a directory's entries are told from now on. */
  watch(directory: string): void;
  /** Tells of every change that has been made so far. */
  flush(): void | Promise<void>;
  /** Drops the watches that a whole scan did not renew. Absent where one watch covers the tree. */
  sweep?(): void;
}

/** macOS has no way to ask for the events that are still on their way. */
const DELIVERY_MS = 50;

/** For macOS, where one watch covers a whole tree. */
export class TreeEvents implements ChangeEvents {
  #watcher?: Deno.FsWatcher;

  constructor(private readonly source: Source, private readonly listener: ChangeListener) {}

  /** The folder may have been replaced since the last whole scan, so each one starts a new watch. */
  watch(directory: string): void {
    if (directory !== "") return;
    this[Symbol.dispose]();
    this.#listen().catch((error) => {
      this.listener.failed(`The system cannot watch the folder: ${causeOf(error)}.`);
    });
  }

  flush(): Promise<void> {
    return pause(DELIVERY_MS);
  }

  async #listen(): Promise<void> {
    const { root } = this.source;
    for await (const { kind, flag, paths } of this.#watcher = Deno.watchFs(root)) {
      if (flag === "rescan") this.listener.changed("");
      if (kind === "access") continue;
      for (const path of paths) {
        const below = pathBelow(root, path, Deno.build.os);
        if (below !== undefined) this.listener.changed(escaped(below));
      }
    }
  }

  [Symbol.dispose](): void {
    try {
      this.#watcher?.close();
    } catch { /* A watcher that failed has closed itself. */ }
    this.#watcher = undefined;
  }
}
