/** The messages under `/api/v1`. Fields are only ever added. Times in answers are ISO 8601. */
import type { ChunkId, ChunkRef } from "./chunks.ts";
import type { FileRules } from "./file_rules.ts";
import type { Change, Metadata, Tier } from "./metadata.ts";
import type { TreePath } from "./paths.ts";

export const API = "/api/v1";
export const TUS_VERSION = "1.0.0";
export const DEFAULT_PORT = 9090;
/** Every release begins its 404 for an unknown route so, by which a client knows an older server. */
export const NO_ROUTE = "The server has no route";

/** One version of one path. */
export interface Entry extends Omit<Metadata, "mtime"> {
  path: TreePath;
  size: number;
  mtime: string;
  backedUpAt: string;
  tier: Tier;
  /** Null unless it is a file. */
  etag: string | null;
  version: number;
  /** Whether `sync` made this version, rather than an upload. */
  synced: boolean;
  /** Present if it needs a chunk of which the server knows that no good copy is left. */
  damaged?: boolean;
  /** Present, with `damaged`, if there are no bytes at all for a part of it, as after a lost disk. */
  missing?: boolean;
  /** With `missing`: the newest earlier version that is whole. A read of the present gives that. */
  lastWhole?: Entry;
  /** For a deletion, when asked for: the version that it ended. Null if that is not kept. */
  previous?: Entry | null;
  /** In a listing: a later version came within the same second, so only its exact time selects it. */
  sharesSecond?: boolean;
  /** Present when asked for and short. */
  chunks?: ChunkRef[];
}

/** What one synced folder lacks at a moment, as far as it concerns the path that was asked about. */
export interface FolderGaps {
  folder: TreePath;
  /** A pass had stored only a part of its changes by then. */
  unfinished: boolean;
  /** Those of the restore point that was then the newest. */
  paths: LeftOut[];
  /** The newest restore point up to then that has no gap there. */
  lastWhole: string | null;
}

export interface EntriesPage {
  /** The moment shown. Asking for it again gives further pages of the very same tree. */
  at: string;
  /** Given with `after`, it makes the server refuse a page of a tree that has been pruned meanwhile. */
  view?: string;
  /** Says, in words, that pruning has made this another moment than the one asked for. */
  notice?: string;
  /** On the first page, if there are any: where this is no state that a synced folder had. */
  gaps?: FolderGaps[];
  /** The path that was asked about. The root has no version. */
  self?: Entry;
  entries: Entry[];
  /** The `after` of the next page, if there may be one. */
  next?: TreePath;
}

/** The newest version of a path whose name matched a search. */
export interface Found extends Entry {
  /** For a deleted file, the last version that had content, if that is still kept. */
  lastContent?: { version: number; size: number };
}

export interface FoundPage {
  entries: Found[];
  /** The `after` of the next page, if there is one. */
  next?: number;
}

export interface VersionsPage {
  /** Newest first. */
  versions: Entry[];
  /** The `before` of the next page, if there may be one. */
  next?: string;
}

/** Which folder on which computer feeds a subtree. */
export interface Claim {
  path: TreePath;
  /** Derived from the computer and the folder's place on it, so it outlives the client's state. */
  owner: string;
}

export interface BeginPass extends Claim {
  host: string;
  source: string;
  takeOver?: boolean;
}

export interface PassBegun {
  /** Names the data directory, so that a client notices a different or emptied server. */
  store: string;
  /** Changes with every commit to the folder. A client that knows it knows the whole subtree. */
  head: number;
  /** Current files with a chunk that the server has lost. */
  damaged: TreePath[];
  /** A watching client makes a pass at least this often, in milliseconds, to count as heard. */
  reportEvery?: number;
  /** Which files the server takes. */
  rules?: FileRules;
  /** The optional metadata that it keeps of a version. Release 0.1 does not say. */
  attributes?: string[];
  /** For a token with a quota: the bytes that it has left, and those that unfinished uploads take. */
  room?: { bytes: number; unfinished: number };
}

export interface LeftOut {
  /** From the tree's root. */
  path: string;
  reason: string;
}

export interface EndPass extends Claim {
  leftOutCount: number;
  leftOut: LeftOut[];
  /** Paths that kept changing, so that the restore point may show them as they never were. */
  unsettled?: LeftOut[];
  unsettledCount?: number;
  /** It did not look at the folder, so it says nothing of a command that has failed. */
  idle?: boolean;
  /** A restore in place is about to replace this state, so pruning is to keep it for a while. */
  hold?: boolean;
}

/** Raises an alert, which ends with the next pass that is not idle. */
export interface FailedPass extends Claim {
  reason: string;
}

export interface DraftPiece {
  draft: string;
  /** The file that it is for. A piece that its current version has too needs no room in a quota. */
  path?: TreePath;
  /** The bytes that earlier pieces hold. Makes a repeated piece harmless. */
  offset: number;
  chunks: ChunkId[];
}

export interface Commit {
  /** Random. A commit with a key that the server has seen is answered again, not applied again. */
  key?: string;
  /** Present when the commit is part of a pass. */
  folder?: Claim;
  changes: Change[];
}

export interface Committed {
  /** The folder's head before and after, if the commit named a folder. */
  previousHead?: number;
  head?: number;
}

export interface FolderStatus {
  path: TreePath;
  host: string;
  source: string;
  files: number;
  bytes: number;
  /** The newest restore point. */
  restorePoint: string | null;
  /** The end of the newest pass, whether or not it found changes. */
  lastPass: string | null;
  leftOutCount: number;
  leftOut: LeftOut[];
  /** Present once its client has stopped backing it up on purpose. */
  retired?: boolean;
}

export interface Alert {
  id: string;
  type:
    | "mass-change"
    | "silent"
    | "damage"
    | "disk-low"
    | "left-out"
    | "command-failed"
    | "cold-store"
    | "catalog"
    | "policy"
    | "mirror";
  /** One line: what happened, and what to do. */
  text: string;
  /** The synced folder. Absent if it is about the whole server. */
  path?: TreePath;
  /** For `mirror`: its directory or address. */
  mirror?: string;
  since: string;
  /** For `mass-change`: the pinned restore point, and the shell command that restores it. */
  restorePoint?: string;
  command?: string;
}

export interface Status {
  serverVersion: string;
  /** By the server's clock, which labels every backup. Release 0.1 does not say. */
  now?: string;
  /** Names the data directory, as in `PassBegun`. */
  store: string;
  /** Current files, and their size. */
  files: number;
  bytes: number;
  /** The size of every version of every file. */
  originalBytes: number;
  folders: FolderStatus[];
  /** The open ones, oldest first. */
  alerts: Alert[];
  /** Only for a token that reaches the whole tree, since storage is shared. */
  storage?: Storage;
  /** Only when the cold tier is in a bucket, and for a token that reaches the whole tree. */
  offSite?: OffSiteStatus;
  /** The server's own, and one for each mirror that is whole up to some moment. */
  copies?: number;
  /** Only for a token that reaches the whole tree. */
  mirrors?: MirrorStatus[];
  /** Versions with a chunk of which no good copy is left. */
  damagedVersions: number;
  /** When a scrub or `verify` last read everything. */
  lastScrub: string | null;
}

export interface Storage {
  /** The size of the distinct chunks. Deduplication saved `originalBytes` less this. */
  uniqueBytes: number;
  /** On disk: the packs of each tier, and their sum. */
  hotBytes: number;
  coldBytes: number;
  storedBytes: number;
  savedByDeduplication: number;
  savedByCompression: number;
  freeBytes: number;
}

/** The running `verify`, or the last one. */
export interface Verification {
  running: boolean;
  startedAt: string;
  /** Read so far, and the raw size of all there was to read at the start. */
  chunks: number;
  bytes: number;
  totalBytes: number;
  /** Repairs since the last verify: each note, and each damaged copy that another made good. */
  repaired: number;
  /** What was found and repaired since the last verify, in words. */
  notes: string[];
  /** Why it could not finish. */
  error?: { code: string; message: string; hint: string };
  damagedCount: number;
  /** The first of the damaged versions. */
  damaged: (Entry & { current: boolean })[];
}

export interface RestorePoint {
  folder: TreePath;
  time: string;
  pinned: boolean;
  /** Why it is pinned. */
  note?: string;
  /** Present unless it is whole: the first of its gaps, and how many it names. */
  gaps?: LeftOut[];
  gapCount?: number;
  /** Present if it is the way back from a restore in place. */
  beforeRestore?: boolean;
  /** When asked for: what became of files and symlinks since the restore point before. */
  changes?: ChangeCounts;
}

export interface ChangeCounts {
  added: number;
  changed: number;
  deleted: number;
}

export interface PointsPage {
  folder: TreePath;
  /** Newest first. */
  points: RestorePoint[];
  /** The `before` of the next page, if there may be one. */
  next?: string;
}

/** A prune or purge that has not begun. */
export interface Prepared {
  /** Null if there is nothing to do: a prune with no policy. */
  id: string | null;
  /** The policy that a prune will follow. */
  keep?: string;
}

/** How a prune or purge stands. Once it has ended it has `pruned` or `error`. */
export interface Removal {
  running: boolean;
  pruned?: Pruned;
  error?: { code: string; message: string; hint: string };
}

/** What a prune or purge removed, or would remove. */
export interface Pruned {
  dryRun: boolean;
  restorePoints: number;
  versions: number;
  /** The size of those versions, and about how much disk only they took. */
  originalBytes: number;
  freedBytes: number;
  /** `dropped` holds the times of the first of the restore points that go. */
  folders: {
    path: TreePath;
    keptCount: number;
    /** Those of the kept ones that only the guard holds. */
    heldCount?: number;
    droppedCount: number;
    dropped: string[];
  }[];
  /** The first of the versions. */
  sample: Entry[];
  /** When it will have left each mirror. Null for one that cannot be used: `graceMs` after it is back. */
  mirrors?: { url: string; until: string | null; graceMs: number }[];
}

export interface MirrorStatus {
  /** Its directory or address. */
  url: string;
  needsKey: boolean;
  /** It has all that was backed up until this moment. Null if it is not whole up to any. */
  wholeUntil: string | null;
  /** When the oldest thing that it lacks was backed up. Null if it lacks nothing. */
  behindSince: string | null;
  /** Present while it is missing: when it was last seen. */
  awaySince?: string;
  /** Present if it is on the same file system as the data directory. */
  sharesDisk?: boolean;
  /** Why it cannot be used. */
  problem?: { code: string; message: string; hint: string };
}

/** How far the copy in the bucket lags. */
export interface OffSiteStatus {
  url: string;
  /** When the oldest thing that the bucket lacks was backed up. Null if it lacks nothing. */
  behindSince: string | null;
  /** Before compression. */
  waitingBytes: number;
  /** The bucket has every version up to this moment, though perhaps not its bytes. */
  journalUntil: string | null;
  /** As for a mirror. */
  wholeUntil?: string | null;
  /** Why the bucket cannot be used. */
  problem?: { code: string; message: string; hint: string };
}
