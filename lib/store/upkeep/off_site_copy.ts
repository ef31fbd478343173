import { Buffer } from "node:buffer";
import { basename } from "node:path";
import { LarderError } from "../../core/errors.ts";
import { MiB, MINUTE, SECOND } from "../../core/limits.ts";
import type { OffSiteStatus } from "../../core/protocol.ts";
import { pause, type TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { isoTime } from "../../core/units.ts";
import type { Disk } from "../../system/disk.ts";
import { unlessDamaged } from "../backends/backend.ts";
import type { Bucket } from "../backends/bucket.ts";
import type { MigratingBackend } from "../backends/migrating.ts";
import type { Repairs } from "../base/coordination.ts";
import { readBackError } from "../base/disk.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { ColdTier } from "../chunks/cold_tier.ts";
import {
  JOURNAL_DIRECTORY,
  journalPath,
  type JournalPiece,
  pieceName,
  piecesAmong,
} from "../formats/file_names.ts";
import { isBehind, type JournalExtent, scanJournal } from "../formats/journal_records.ts";

/** The journal goes at least this often while it grows. Each time costs a request. */
const MAX_GAP_MS = MINUTE;
/** A stop waits this long for the last records to go. */
const LAST_COPY_MS = 3 * SECOND;

/** The mark up to which the bucket has every version, and every pack. */
export const OFF_SITE_UNTIL = "offSiteUntil";

interface Needs extends Pick<Runtime, "now" | "repairs" | "stopped"> {
  disk: Disk;
  catalog: Catalog;
  cold: Pick<ColdTier, "recover">;
  offSite: MigratingBackend;
  jobs: Jobs;
  coldAfter: number;
}

/** Keeps the bucket's journal close behind the local one, and moves a local cold tier over. */
export class OffSiteCopy {
  readonly #queue: TaskQueue;
  readonly #journal: JournalCopy;
  #copied?: JournalExtent;
  /** When a record was first seen that the bucket lacks. */
  #behindSince?: number;

  constructor(private readonly needs: Needs) {
    const { coldAfter, disk, jobs, now, offSite } = needs;
    const gap = Math.min(Math.max(coldAfter, SECOND), MAX_GAP_MS);
    this.#queue = jobs.queue();
    this.#journal = new JournalCopy(disk, offSite.bucket, needs.repairs);
    jobs.add({
      name: "The off-site copy",
      firstRun: now,
      run: () => this.copy().then(() => now() + (offSite.unmovedBytes > 0 ? 0 : gap)),
      retryMs: gap,
    });
  }

  /** Copies the journal, and then moves packs until that is done or the journal is due again. */
  copy(): Promise<void> {
    const { catalog, cold, now, offSite, stopped } = this.needs;
    return this.#queue.run(async () => {
      await cold.recover();
      const position = catalog.position();
      if (isBehind(this.#copied, position) || offSite.bucket.health.problem) {
        this.#behindSince ??= now();
        await this.#journal.update(position);
        // The scrub and `verify` say what is wrong with it.
        if (!this.#copied) await offSite.bucket.settings.backend.protectKey?.().catch(() => {});
        this.#copied = position;
        this.#behindSince = undefined;
      }
      const until = now() + MAX_GAP_MS;
      while (!stopped.aborted && now() < until && await offSite.movePack());
      // Until every pack has moved, nothing may count as cold.
      const time = offSite.unmovedBytes === 0 ? position.time : 0;
      if (catalog.marks.get(OFF_SITE_UNTIL) !== time) catalog.marks.set(OFF_SITE_UNTIL, time);
    });
  }

  status(): OffSiteStatus {
    const { catalog, now, offSite: { bucket, unmovedBytes } } = this.needs;
    const position = catalog.position();
    const onlyHot = Math.max(0, catalog.chunks.totalBytes() - catalog.packs.totals("cold").live);
    const since = Math.min(
      isBehind(this.#copied, position)
        ? this.#behindSince ?? catalog.labels.timeOf(position.time)
        : Infinity,
      onlyHot > 0 ? catalog.hot.oldestOnlyHot() ?? Infinity : Infinity,
      unmovedBytes > 0 ? now() : Infinity,
    );
    const until = catalog.marks.get(OFF_SITE_UNTIL);
    return {
      url: bucket.settings.url,
      behindSince: since === Infinity ? null : isoTime(since),
      waitingBytes: onlyHot + unmovedBytes,
      journalUntil: until ? catalog.labels.iso(until) : null,
      problem: bucket.health.problem?.toJSON(),
    };
  }

  /** Reads all but the packs against their parity, and gives parity to what lacks it. */
  check(): Promise<void> {
    return this.#queue.run(() => this.#journal.check());
  }

  /** Call it before the store's requests to the bucket are aborted. */
  async copyLastRecords(): Promise<void> {
    const { catalog, offSite } = this.needs;
    if (!this.#copied || !isBehind(this.#copied, catalog.position())) return;
    if (offSite.bucket.health.problem) return;
    const done = new AbortController();
    const copied = this.#queue.run(() => this.#journal.update(catalog.position()));
    await Promise.race([copied.catch(() => {}), pause(LAST_COPY_MS, done.signal)]);
    done.abort();
  }
}

const PIECE_BYTES = 16 * MiB;
/** This many small pieces in a row are written again as one, so a recovery needs few requests. */
const MAX_SMALL_PIECES = 32;

/** The fewest pieces that reach as far into a generation as any do without a hole. */
export function chainOf(pieces: JournalPiece[], generation: number): JournalPiece[] {
  const chain: JournalPiece[] = [];
  const sorted = pieces.filter((piece) => piece.generation === generation && !piece.isTorn)
    .sort((a, b) => a.start - b.start || b.end - a.end);
  for (const piece of sorted) if (piece.start === endOf(chain)) chain.push(piece);
  return chain;
}

export function endOf(chain: JournalPiece[]): number {
  return chain.at(-1)?.end ?? 0;
}

/** Where the next piece starts: at the end, or earlier if it is to replace small ones. */
function nextStart(chain: JournalPiece[]): number {
  const recent = chain.slice(-MAX_SMALL_PIECES);
  const hasManySmallPieces = recent.length === MAX_SMALL_PIECES &&
    endOf(chain) - recent[0].start < PIECE_BYTES;
  if (!hasManySmallPieces) return endOf(chain);
  // An earlier piece joins if that at least doubles it, so no byte is sent over and over.
  let first = chain.length - MAX_SMALL_PIECES;
  for (; first > 0; first--) {
    const { start, end } = chain[first - 1];
    if (end - start > endOf(chain) - end || endOf(chain) - start >= PIECE_BYTES) break;
  }
  return chain[first].start;
}

/** The journal in the bucket: pieces that each hold the whole records between two offsets. */
class JournalCopy {
  /** Those that are known to be whole. */
  #pieces?: JournalPiece[];
  /** Pieces that are torn, or were sent without a good answer and so may be in the bucket. */
  readonly #strays = new Set<string>();

  constructor(
    private readonly disk: Disk,
    private readonly bucket: Bucket,
    private readonly repairs: Repairs,
  ) {}

  /** Brings the copy up to a position. Older pieces go only once it is whole. */
  update({ generation, size }: JournalExtent): Promise<void> {
    const { health, lease, settings: { backend } } = this.bucket;
    return health.watch(async () => {
      const owner = await lease.require();
      const pieces = this.#pieces ??= this.#wholeAmong(piecesAmong(lease.listedAtStart));
      const chain = (): JournalPiece[] => chainOf(pieces, generation);
      if (owner.generation > generation || endOf(chain()) > size) throw bucketIsAhead();
      while (endOf(chain()) < size) {
        pieces.push(await health.watchChange(this.#send(generation, nextStart(chain()), size)));
      }
      if (owner.generation !== generation) {
        await lease.write({ ...owner, generation });
        owner.generation = generation;
      }
      const needed = this.#pieces = chain();
      for (const piece of pieces) if (!needed.includes(piece)) this.#strays.add(piece.name);
      for (const name of this.#strays) {
        await health.watchChange(backend.remove(name));
        this.#strays.delete(name);
      }
    });
  }

  /** The owner is simply written anew, and so is a piece that its parity cannot repair. */
  check(): Promise<void> {
    const { health, lease, settings: { backend } } = this.bucket;
    return health.watch(async () => {
      await lease.write(await lease.require());
      for (const piece of this.#pieces ?? []) {
        using inspection = await backend.inspect(piece.name);
        const length = piece.end - piece.start;
        const bytes = await unlessDamaged(backend.get(piece.name, 0, length));
        if (bytes?.length === length) await inspection.protect();
        else await this.#resend(piece);
      }
      await backend.protectKey?.();
    });
  }

  async #resend(piece: JournalPiece): Promise<void> {
    const { generation, start, end, name } = piece;
    if (!this.disk.list(JOURNAL_DIRECTORY).includes(basename(journalPath(generation)))) return;
    await this.#send(generation, start, end);
    this.repairs.report(`Sent the damaged ${name} to the bucket again.`);
  }

  #wholeAmong(pieces: JournalPiece[]): JournalPiece[] {
    for (const { name, isTorn } of pieces) if (isTorn) this.#strays.add(name);
    return pieces.filter(({ isTorn }) => !isTorn);
  }

  /** Sends one piece and reads it back. Damage in the local journal is never sent. */
  async #send(generation: number, start: number, upTo: number): Promise<JournalPiece> {
    const { backend } = this.bucket.settings;
    using file = this.disk.open(journalPath(generation), "read");
    let end = start;
    for (const span of scanJournal(file, start, upTo)) {
      if (!span.record) break;
      end = span.end;
      if (end - start >= PIECE_BYTES) break;
      await yieldIfDue();
    }
    if (end < Math.min(upTo, start + PIECE_BYTES)) {
      const hint = "Run `larder verify`, which writes it anew.";
      throw new LarderError("damaged", `The journal is damaged at byte ${end}.`, hint);
    }
    const bytes = Buffer.alloc(end - start);
    file.read(bytes, start);
    const name = pieceName(generation, start, end);
    this.#strays.add(name);
    await backend.put(name, bytes);
    if (!bytes.equals(await backend.get(name, 0, bytes.length))) throw readBackError(name);
    this.#strays.delete(name);
    return { name, generation, start, end };
  }
}

export function bucketIsAhead(): LarderError {
  return new LarderError(
    "conflict",
    "The journal in the bucket is newer than the one in this data directory.",
    "Run `larder-server rebuild` with the same bucket and key in an empty data directory.",
  );
}
