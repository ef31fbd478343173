/** What the store tells the pages, beyond the client's protocol. */
import type { Entry, RestorePoint } from "./protocol.ts";

export const SORT_KEYS = ["name", "size", "time"] as const;

export interface Order {
  sort: typeof SORT_KEYS[number];
  descending: boolean;
}

export interface DirectoryPage {
  entries: Entry[];
  hasMore: boolean;
  /** False if the directory is too large for any order but by name. */
  isSortable: boolean;
}

export interface Difference {
  what: "added" | "changed" | "deleted";
  /** Absent where the path did not exist. */
  before?: Entry;
  after?: Entry;
}

export interface Differences {
  items: Difference[];
  hasMore: boolean;
}

/** Restore points around a moment, newest first, with the pinned ones among them. */
export interface Timeline {
  points: RestorePoint[];
  /** The newest one that is not later than the moment, and the one before that. */
  chosen?: RestorePoint;
  previous?: RestorePoint;
}

export interface UsageSample {
  time: number;
  hot: number;
  cold: number;
}
