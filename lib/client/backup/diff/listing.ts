import { hasCode, LarderError } from "../../../core/errors.ts";
import { relativeTo, type TreePath } from "../../../core/paths.ts";
import type { Entry } from "../../../core/protocol.ts";
import { quoted } from "../../../core/text.ts";
import { Database } from "../../../system/sqlite.ts";
import type { Api } from "../../remote/api.ts";
import { FolderState, type ListedEntry } from "../state.ts";

/** The server's subtree at one moment. It is kept in temporary databases, so it may be any size. */
export class BackupListing implements Disposable {
  /** Knows every path and vouches for none, so that a scan plans them all. */
  readonly state: FolderState = FolderState.temporary();
  readonly #entries = new Database("");

  async load(api: Pick<Api, "status" | "entries">, remote: TreePath): Promise<void> {
    this.#entries.exec("CREATE TABLE entries (path TEXT PRIMARY KEY, entry TEXT) WITHOUT ROWID");
    const { store } = await api.status();
    try {
      await this.state.adopt(this.#pages(api, remote), store);
    } catch (error) {
      if (!hasCode(error, "not-found")) throw error;
      throw new LarderError(
        "not-found",
        `There is no backup at ${quoted(remote)}.`,
        "Back the folder up with sync, or name its backup with --as. `status` lists them.",
      );
    }
  }

  /** The path is relative to the subtree. */
  entry(path: string): Entry | undefined {
    const text = this.#entries.value<string>("SELECT entry FROM entries WHERE path = ?", path);
    return text === undefined ? undefined : JSON.parse(text);
  }

  async *#pages(api: Pick<Api, "entries">, remote: TreePath): AsyncGenerator<ListedEntry[]> {
    const keep = (entry: Entry): ListedEntry => {
      const path = relativeTo(remote, entry.path);
      this.#entries.run("REPLACE INTO entries VALUES (?, ?)", path, JSON.stringify(entry));
      // A scan passes over what was uploaded, but a restore would bring it, so it must be named.
      return { path, kind: entry.kind, fingerprint: "", synced: true };
    };
    for await (const { self, entries } of api.entries(remote, { recursive: true })) {
      yield this.#entries.transaction(() => (self ? [self, ...entries] : entries).map(keep));
    }
  }

  [Symbol.dispose](): void {
    this.state[Symbol.dispose]();
    this.#entries[Symbol.dispose]();
  }
}
