/** What goes into a folder's ZIP: everything below a directory at one moment. */
import { createHash } from "node:crypto";
import { LarderError } from "../../core/errors.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import type { Tree } from "../../store/catalog/tree.ts";

/** Few enough to be listed within one turn of the event loop. */
const PAGE_ENTRIES = 128;

/**
 * The entries in the order of a listing, which is also their order in cold blocks. Known damage is
 * refused before the first entry. Pruning can change even a past moment, so the versions are listed
 * twice, and a difference is thrown in place of the end. With `standIns`, the last whole version
 * takes the place of one that is missing.
 */
export async function* contentsOf(
  tree: Tree,
  path: TreePath,
  at: number,
  standIns: boolean,
): AsyncGenerator<Entry> {
  const chosen = (entry: Entry): Entry => standIns && entry.lastWhole || entry;
  const [planned, given] = [createHash("sha256"), createHash("sha256")];
  for await (const entry of walk(tree, path, at)) {
    if (chosen(entry).damaged) throw holdsDamage(entry);
    planned.update(`${entry.version},`);
  }
  for await (const entry of walk(tree, path, at)) {
    given.update(`${entry.version},`);
    yield chosen(entry);
  }
  if (given.digest("hex") === planned.digest("hex")) return;
  throw new LarderError(
    "conflict",
    `The history of ${quoted(path || "/")} was pruned while its ZIP was being sent.`,
    "Download it again.",
  );
}

export async function hasStandIns(tree: Tree, path: TreePath, at?: number): Promise<boolean> {
  for await (const { lastWhole } of at === undefined ? [] : walk(tree, path, at)) {
    if (lastWhole) return true;
  }
  return false;
}

async function* walk(tree: Tree, path: TreePath, at: number): AsyncGenerator<Entry> {
  let after: TreePath | undefined;
  let view: string | undefined;
  do {
    const page = tree.list({ path, at, after, view, recursive: true, limit: PAGE_ENTRIES });
    if (after === undefined && page.self) yield page.self;
    yield* page.entries;
    [after, view, at] = [page.next, page.view, Date.parse(page.at)];
    await yieldIfDue();
  } while (after !== undefined);
}

function holdsDamage({ path }: Entry): LarderError {
  return new LarderError(
    "damaged",
    `${quoted(path)} is damaged on the server, so the ZIP would not be whole.`,
    "Get the other files with larder restore. A client that still has this one repairs it.",
  );
}
