/** Every bound on size, count and time that both sides rely on, with the reason for it. */

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

/** Chunk sizes decide where files are cut, and so every ETag. They can never change. */
export const MIN_CHUNK_BYTES = 512 * KiB;
export const MAX_CHUNK_BYTES = 8 * MiB;

/** In UTF-8 bytes. Twice Linux's PATH_MAX, so that a folder's place in the tree never matters. */
export const MAX_PATH_BYTES = 8192;
/** In UTF-8 bytes. Holds 255 characters of any kind, which is what file systems allow. */
export const MAX_NAME_BYTES = 1024;
/** Names in one path. Real trees stay under 100. */
export const MAX_PATH_DEPTH = 512;

/** A batch is sent once it holds this much: big enough to share an fsync, small to send twice. */
export const BATCH_BYTES = 4 * MiB;
/** The largest batch: one chunk of the largest size fits, with room for framing. */
export const MAX_BATCH_BYTES = MAX_CHUNK_BYTES + MiB;
/** Chunks in one batch, question or read. Bounds how long a request holds the event loop. */
export const MAX_BATCH_CHUNKS = 1024;

/** Versions in one commit, for the same reason. */
export const MAX_COMMIT_VERSIONS = 1000;
/** Chunks that one commit may list, over all its versions. */
export const MAX_COMMIT_CHUNKS = 4096;
/** A longer chunk list travels in pieces of this length, so that no message grows with a file. */
export const DRAFT_PIECE_CHUNKS = 1024;
/** Deletions that the server adds by itself when a directory goes that still has entries. */
export const MAX_IMPLIED_DELETIONS = 50_000;
/** The extended attributes of one file, as text. Holds the largest value that Linux allows. */
export const MAX_ATTRIBUTE_BYTES = 96 * KiB;
/** A commit, or a page of a listing, ends once its attributes take this much. */
export const MESSAGE_ATTRIBUTE_BYTES = 512 * KiB;
/** A JSON request body. Holds a full commit of the longest paths and link targets. */
export const MAX_JSON_BYTES = 16 * MiB;

/** Entries or versions in one answer. */
export const PAGE_ENTRIES = 1000;
/** A listing includes chunk lists up to this length. Longer ones are fetched in pages. */
export const INLINE_CHUNKS = 16;
/** Left-out or damaged paths named in one message. The count is always whole. */
export const MAX_NAMED_PATHS = 1000;

/** What the named gaps of one restore point may take. A watched folder makes hundreds a day. */
export const MAX_GAP_BYTES = 32 * KiB;

/** About what a name and a chunk take on the server, besides their text and bytes. */
export const OVERHEAD = { name: 256, chunk: 100 };

/** Files in one multipart upload, which is one commit. */
export const MAX_UPLOAD_PARTS = MAX_COMMIT_VERSIONS;
/** Ranges in one request. Players and download managers ask for a handful. */
export const MAX_RANGES = 64;

/** Values in a JSON request: twice a full commit's. Parsed, each takes far more than its text. */
export const MAX_JSON_VALUES = 50_000;
/** Longer JSON is read one request at a time: parsing takes six times its size. Few commits are. */
export const LONG_JSON_BYTES = MiB;
/** Parts in one tus concatenation. Clients use one for each connection. */
export const MAX_CONCAT_PARTS = 256;

/** Bodies being read at once. Each may fill two buffers, and more would not be stored faster. */
export const MAX_UPLOADS = 10;
/** Leaves places for the others. A client has three batches in flight, and a browser six files. */
export const MAX_UPLOADS_PER_TOKEN = 8;
/** Downloads and chunk reads being sent at once. Each holds one buffer. */
export const MAX_DOWNLOADS = 16;
export const MAX_DOWNLOADS_PER_TOKEN = 12;
/** Requests that wait for a place of one kind. One token's share holds 50 busy clients. */
export const MAX_WAITING = 300;
export const MAX_WAITING_PER_TOKEN = 200;
/** How long they wait. Well under the minute after which proxies give up. */
export const QUEUE_WAIT_MS = 20 * SECOND;
/** A body may pause this long. The client itself gives up on a quiet request sooner. */
export const BODY_IDLE_MS = MINUTE;
/** Longer, because socket buffers hide a slow reader's progress for megabytes at a time. */
export const DOWNLOAD_IDLE_MS = 5 * MINUTE;

/** How long chunks and drafts that no version uses yet are kept: the longest pause of an upload. */
export const UNFINISHED_UPLOAD_MS = 7 * DAY;

/** Long work gives the event loop a turn this often. */
export const SLICE_MS = 2;

/** A pin's note is shown on one line. */
export const MAX_NOTE_LENGTH = 1000;
