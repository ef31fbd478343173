/**
 * What to do with the state that a start or a rebuild finds. The journal is the truth about names,
 * and the catalog an index of it. No crash puts the catalog ahead, since a record is durable before
 * the catalog gets it. So a catalog that is ahead shows that the journal has lost something.
 *
 * This file only decides. `journal.ts` and `from_mirror.ts` gather the facts and act, and `start.ts`
 * and `rebuild.ts` call them. In each table the first row that fits counts.
 */

/** A salvage is a rebuild that may go on without the records that nothing has whole. */
export type Purpose = "start" | "rebuild" | "salvage";

/** An `unrelated` one says nothing of this journal. An `ahead` one has records that it lacks. */
export type CatalogState = "unrelated" | "behind" | "ahead" | "ahead, corrupt";

/**
 * Of the records that the catalog cannot give. A start learns of a torn or damaged one only as it
 * replays them. An `empty folder` is what a disk looks like that is not mounted.
 */
export type JournalState = "never made" | "missing" | "empty folder" | "whole" | "torn" | "damaged";

/** `older` if a pack that the catalog counts on is gone or shorter. */
export type PacksState = "current" | "older";

export type JournalAction =
  | "replay"
  | "create"
  | "rewrite from catalog"
  | "salvage"
  | "rebuild catalog"
  | "refuse: not mounted"
  | "refuse: older copy"
  | "refuse: missing"
  | "refuse: damaged";

const ANY = undefined;
const AHEAD: CatalogState[] = ["ahead", "ahead, corrupt"];
const GONE: JournalState[] = ["missing", "empty folder"];

// deno-fmt-ignore
const JOURNAL_RULES: Row<[Purpose, CatalogState, JournalState, PacksState], JournalAction>[] = [
  // purpose   catalog           journal              packs     action
  [["start",   AHEAD,            "empty folder",      ANY    ], "refuse: not mounted"],
  [["start",   AHEAD,            ANY,                 "older"], "refuse: older copy"],
  [["start",   "ahead, corrupt", ANY,                 ANY    ], "rebuild catalog"],
  [[ANY,       "ahead",          GONE,                ANY    ], "rewrite from catalog"],
  [[ANY,       ANY,              GONE,                ANY    ], "refuse: missing"],
  [[ANY,       ANY,              "never made",        ANY    ], "create"],
  [["salvage", "ahead, corrupt", ANY,                 ANY    ], "salvage"],
  [["salvage", ANY,              ["torn", "damaged"], ANY    ], "salvage"],
  [[ANY,       "ahead, corrupt", ANY,                 ANY    ], "refuse: damaged"],
  [[ANY,       ANY,              "damaged",           ANY    ], "refuse: damaged"],
  [[ANY,       "ahead",          ANY,                 ANY    ], "rewrite from catalog"],
  [[ANY,       ANY,              ANY,                 ANY    ], "replay"],
];

export function decideJournal(
  ...found: [Purpose, CatalogState, JournalState, PacksState]
): JournalAction {
  return firstFit(JOURNAL_RULES, found);
}

/** A data directory beside a mirror. The `owner` wrote to it last, and a `behind` one lacks some of it. */
export type DirectoryState = "empty" | "owner" | "behind" | "other";

export type MirrorJournal = "empty" | "no journal" | "journal with a hole" | "whole journal";

export type MirrorAction =
  | "leave"
  | "fetch journal"
  | "take over"
  | "refuse: no store"
  | "refuse: hole"
  | "refuse: mirror is ahead";

// deno-fmt-ignore
const MIRROR_RULES: Row<[Purpose, DirectoryState, MirrorJournal], MirrorAction>[] = [
  // purpose   directory mirror                    action
  [[ANY,       "empty",  ["empty", "no journal"]], "refuse: no store"],
  [["rebuild", "empty",  "journal with a hole"  ], "refuse: hole"],
  [[ANY,       "empty",  ANY                    ], "fetch journal"],
  [[ANY,       ANY,      "empty"                ], "leave"],
  [[ANY,       "owner",  ANY                    ], "leave"],
  [[ANY,       "behind", ANY                    ], "refuse: mirror is ahead"],
  [[ANY,       ANY,      ANY                    ], "take over"],
];

/** Only a rebuild asks this. A start never takes a mirror from another directory. */
export function decideMirror(...found: [Purpose, DirectoryState, MirrorJournal]): MirrorAction {
  return firstFit(MIRROR_RULES, found);
}

/** For each fact, the state or states that the row is for, or `ANY`. */
type Row<Facts, Action> = [{ [At in keyof Facts]: Facts[At] | Facts[At][] | typeof ANY }, Action];

function firstFit<Facts extends string[], Action>(
  rules: Row<Facts, Action>[],
  found: Facts,
): Action {
  const fits = (cell: unknown, at: number): boolean =>
    cell === ANY || [cell].flat().includes(found[at]);
  return rules.find(([cells]) => cells.every(fits))![1];
}
