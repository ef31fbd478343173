/**
 * Keeps one mirror, or the cold store, close behind the server. Names and packs each have a queue,
 * so that a revocation never waits for a pack.
 *
 * A round sends the packs that the mirror lacks. It then has the bytes of every version before the
 * first one that is only hot. The journal goes ahead of that, but stops before a prune until the
 * bytes have passed it, so the mirror never forgets a version before it has the one that follows.
 * Tokens and pins get past such a stop in the mirror's state. What the server has dropped starts its
 * grace only after a round in which the mirror became whole without it.
 */
import { hasCode } from "../../../core/errors.ts";
import { HOUR, MINUTE, SECOND } from "../../../core/limits.ts";
import type { TaskQueue } from "../../../core/scheduling.ts";
import type { Disk } from "../../../system/disk.ts";
import type { Mirror } from "../../backends/mirror.ts";
import type { MirrorContents } from "../../backends/mirror_contents.ts";
import { Emitter } from "../../base/coordination.ts";
import type { Job, Jobs, Runtime } from "../../base/jobs.ts";
import type { OnlyHot } from "../../catalog/hot_copies.ts";
import type { Pack } from "../../catalog/packs.ts";
import { generationName } from "../../formats/file_names.ts";
import { type MirrorState, STATE_OBJECT } from "../../formats/mirror_notes.ts";
import { Dropped, type DroppedNeeds } from "./dropped.ts";
import type { ExpiryRequest } from "./grace.ts";
import { JournalCopy } from "./journal_copy.ts";
import { PackSender, type SenderNeeds } from "./pack_sender.ts";

/** The longest wait before new records go. Each time costs a bucket a few requests. */
const MAX_GAP_MS = { directory: SECOND, bucket: MINUTE };
/** How often a mirror's marker is read, and how often it is listed, when there is nothing to send. */
const LOOK_MS = { directory: 2 * SECOND, bucket: HOUR };
const IDLE_MS = { directory: 10 * SECOND, bucket: HOUR };
/** A listing is believed for this long for each hundred objects in it. */
const LISTING_MS = 10 * SECOND;

export interface ReplicatorNeeds
  extends Omit<DroppedNeeds, "chunks">, SenderNeeds, Pick<Runtime, "now"> {
  disk: Disk;
  jobs: Jobs;
  coldAfter: number;
  /** No version has been removed after this stamp. */
  lastRemoval(): number;
  /** Has all that is only hot put into cold packs now. */
  hurry(): void;
}

/** Asked at the last moment, since a prune ends the request. */
type Expiry = () => ExpiryRequest | undefined;

/** What this run has done with one disk. */
interface Progress {
  contents: MirrorContents;
  journal: JournalCopy;
  sender: PackSender;
  dropped: Dropped;
  listedAt: number;
  /** The stamp up to which it has all bytes. No removal before that can cost a last copy. */
  bytesUntil: number;
  /** The same for bytes and names. */
  wholeUntil: number;
  /** What the next state says of that. */
  recorded: Pick<MirrorState, "wholeUntil" | "newestPack" | "journal">;
}

export class Replicator {
  /** It has become whole up to a later moment. */
  readonly progressed = new Emitter();
  /** The stamp up to which it has the journal. */
  namesUntil?: number;
  /** When it was last found in its place, and since when without a break. */
  seenAt: number;
  presentSince: number;
  readonly #names: TaskQueue;
  readonly #packs: TaskQueue;
  readonly #namesJob: Job;
  readonly #packsJob: Job;
  readonly #gap: number;
  #progress?: Progress;
  #onlyHot?: OnlyHot;
  #hasLookedAtHot = false;
  #lostCount = 0;
  /** By the clock of the grace, until a round has found what that prune or purge dropped. */
  #removalEndedAt?: number;

  constructor(private readonly needs: ReplicatorNeeds, readonly mirror: Mirror) {
    const { catalog, coldAfter, jobs, now } = needs;
    const { kind, url } = mirror.place;
    this.seenAt = catalog.marks.past(`seen ${url}`, now()) ?? now();
    this.presentSince = now();
    this.#gap = Math.min(Math.max(coldAfter / 2, SECOND / 2), MAX_GAP_MS[kind]);
    [this.#names, this.#packs] = [jobs.queue(), jobs.queue()];
    // The mirror has logged a failure. One that took long, as on a full disk, is followed by a longer rest.
    const addJob = (work: () => Promise<unknown>, idleMs: () => number): Job =>
      jobs.add({
        name: `Copying to ${url}`,
        firstRun: now,
        run: async () => {
          const began = performance.now();
          const restMs = (): number =>
            Math.max(this.#gap, Math.min(20 * (performance.now() - began), MINUTE));
          const ms = await work().then(idleMs, restMs);
          return now() + ms;
        },
        retryMs: this.#gap,
      });
    this.#namesJob = addJob(
      () => this.copyNames({ looks: kind === "directory" }),
      () => LOOK_MS[kind],
    );
    this.#packsJob = addJob(() => this.copy(), () => {
      const idle = Math.max(catalog.chunks.lostCount() > 0 ? 0 : IDLE_MS[kind], this.#listingMs);
      return Math.max(this.#gap, Math.min(idle, this.#progress!.dropped.waitMs));
    });
    mirror.changed.listen(() => this.packsChanged());
  }

  /** The stamp up to which it has everything, or had when it was last seen. 0 for never. */
  get wholeUntil(): number {
    const progress = this.#progress;
    if (!progress) return this.needs.catalog.marks.get(`whole ${this.mirror.place.url}`) ?? 0;
    return progress.contents.damaged().some((name) => this.isNeeded(name))
      ? 0
      : progress.wholeUntil;
  }

  /** Whether an object of the mirror is more than something that it keeps for the grace. */
  isNeeded(name: string): boolean {
    const generation = generationName(this.#progress?.contents.generation ?? 0);
    return name.startsWith(generation) || (this.needs.catalog.packs.named(name)?.live ?? 0) > 0;
  }

  /** As far as is known. */
  lacking(): Pack[] {
    return this.#progress?.sender.lacking() ?? [];
  }

  get #listingMs(): number {
    return Math.floor((this.#progress?.contents.sizes.size ?? 0) / 100) * LISTING_MS;
  }

  recordsWritten({ areUrgent }: { areUrgent: boolean }): void {
    const now = this.needs.now();
    this.#namesJob.runBy(now + (areUrgent ? 0 : this.#gap));
    if (!this.mirror.hasFailed("packs")) this.#packsJob.runBy(now + this.#gap);
  }

  /** After a round that failed, the next one waits for its time. */
  packsChanged(): void {
    const { mirror, needs: { now } } = this;
    if (!mirror.hasFailed("packs")) this.#packsJob.runBy(now() + (mirror.problem ? this.#gap : 0));
  }

  /** The grace counts from the end of a prune or purge, as that has told its user. */
  setRemovalEnd(at: number | undefined): void {
    this.#removalEndedAt = this.mirror.problem ? undefined : at;
  }

  /** Sends the state and the journal. Unless it `looks`, it asks nothing of a mirror that has both. */
  copyNames({ looks = false, relist = false } = {}): Promise<Progress> {
    const { catalog, lastRemoval } = this.needs;
    const { mirror } = this;
    return this.#names.run(() => {
      const known = this.#progress;
      const isCurrent = known && known.contents === mirror.contents && !mirror.problem &&
        known.journal.reaches(catalog.position()) && !this.#stateToWrite(known);
      if (isCurrent && !looks && !relist) return known;
      return mirror.watch("names", async () => {
        const progress = this.#progressWith(await mirror.claim({ relist }), relist);
        const { contents, journal } = progress;
        // Both as of one moment, so that the state knows every token in the journal.
        const [position, state] = [catalog.position(), this.#stateToWrite(progress)];
        // A new generation lacks all that has been removed.
        const mayGoOn = [0, position.generation].includes(contents.generation) ||
          lastRemoval() <= progress.bytesUntil;
        if (state) await mirror.writeState(contents, state);
        if (mayGoOn) {
          // Its file is gone if the journal has been written anew meanwhile.
          await journal.extendTo(position, progress.bytesUntil).catch((error) => {
            if (catalog.position().generation === position.generation) throw error;
          });
        }
        if (journal.reaches(position)) this.namesUntil = position.time;
        return progress;
      });
    });
  }

  #progressWith(contents: MirrorContents, wasListed: boolean): Progress {
    const { catalog, disk, now } = this.needs;
    const { url } = this.mirror.place;
    if (now() - (catalog.marks.past(`seen ${url}`, now()) ?? 0) > 10 * MINUTE) {
      catalog.marks.set(`seen ${url}`, now());
    }
    this.seenAt = now();
    if (this.#progress?.contents === contents) {
      if (wasListed) this.#progress.listedAt = now();
      return this.#progress;
    }
    const journal = new JournalCopy(disk, this.mirror, contents);
    const { wholeUntil = 0, newestPack = "" } = contents.state ?? {};
    const sender = new PackSender(this.needs, this.mirror, contents);
    const dropped = new Dropped(this.needs, this.mirror, contents);
    // The catalog may list a lost pack no more, while the journal here still needs it.
    const hasLostAny = sender.hasLostAny ||
      dropped.othersUpTo(newestPack) < (contents.state?.packCount ?? 0);
    const until = hasLostAny || !journal.isUnbroken()
      ? 0
      : Math.min(wholeUntil, catalog.position().time);
    if (contents.marker?.disk !== this.#progress?.contents.marker?.disk || this.mirror.problem) {
      this.presentSince = now();
    }
    this.namesUntil = until || undefined;
    catalog.marks.set(`whole ${url}`, until);
    return this.#progress = {
      ...{ contents, journal, sender, dropped },
      ...{ listedAt: now(), bytesUntil: until, wholeUntil: until },
      recorded: {
        wholeUntil: until,
        newestPack,
        journal: contents.state?.journal ?? journal.extent,
      },
    };
  }

  /** Nothing if the mirror has it already. */
  #stateToWrite(
    { contents, dropped, recorded }: Progress,
  ): Omit<MirrorState, "marker"> | undefined {
    const { catalog } = this.needs;
    const { generation, size, time } = catalog.position();
    const fields = {
      tokens: catalog.tokens.all().map(({ id }) => id),
      pins: catalog.points.allPinned().map((
        { folder, time, pin },
      ): MirrorState["pins"][0] => [folder, time, pin!]),
      ...recorded,
      packCount: dropped.othersUpTo(recorded.newestPack),
      dropped: Object.fromEntries(dropped.since),
      damaged: contents.damaged(),
    };
    const isSame = !contents.doubted.has(STATE_OBJECT) &&
      Object.entries(fields).every(([name, value]) =>
        JSON.stringify(value) === JSON.stringify(contents.state?.[name as keyof MirrorState])
      );
    return isSame ? undefined : { position: { generation, size, time }, ...fields };
  }

  /** A round. Gives whether the mirror became whole without all that the server has dropped. */
  copy({ relist = false, expiry }: { relist?: boolean; expiry?: Expiry } = {}): Promise<boolean> {
    const { mirror, needs: { now } } = this;
    return this.#packs.run(async () => {
      const known = this.#progress;
      relist ||= !known || known.contents.isStale ||
        Math.abs(now() - known.listedAt) >= this.#listingMs;
      const progress = await this.copyNames({ relist, looks: true }).catch(async (error) => {
        // It may be too full even for the marker.
        const contents = hasCode(error, "mirror") && mirror.contents;
        if (contents) {
          await this.#makeRoom(this.#progressWith(contents, false), expiry).catch(() => {});
        }
        throw error;
      });
      return await mirror.watch("packs", async () => {
        await this.#makeRoom(progress, expiry);
        return await this.#round(progress, expiry);
      });
    });
  }

  async #makeRoom({ dropped }: Progress, expiry?: Expiry): Promise<void> {
    if (expiry?.()?.force && this.mirror.problem?.code === "mirror") {
      dropped.note(dropped.unlisted(), { hasNews: true });
    }
    await dropped.removeExpired({ ignoreGrace: expiry?.() !== undefined });
  }

  async #round(progress: Progress, expiry?: Expiry): Promise<boolean> {
    const { catalog, hurry, lastRemoval } = this.needs;
    const { dropped, journal } = progress;
    while (true) {
      const position = catalog.position();
      const removalEndedAt = this.#removalEndedAt;
      const bytesUntil = await this.#coldUntil(progress, position.time);
      const [packs, unlisted] = [catalog.packs.worthCopying(), dropped.unlisted()];
      const isPastRemovals = lastRemoval() <= bytesUntil;
      const outcome = await progress.sender.sendAll(packs);
      // Its chunks have moved to a later pack, or have been pruned.
      if (outcome === "one has gone") continue;
      if (outcome === "one is damaged") return false;
      if (!isPastRemovals) {
        if (!journal.reaches(position) || unlisted.length > 0) hurry();
        return false;
      }
      const hasNews = outcome === "sent" || bytesUntil > progress.wholeUntil;
      progress.bytesUntil = bytesUntil;
      if (await this.copyNames() !== progress || !journal.reaches(position)) return false;
      if (hasNews) this.#setWholeUntil(progress, bytesUntil);
      const newestPack = packs.at(-1)?.name ?? "";
      const { recorded } = progress;
      // Requests to a bucket cost money, so there the state follows only with packs.
      const isWorthRecording = outcome === "sent" || newestPack !== recorded.newestPack ||
        !recorded.wholeUntil || recorded.journal.generation !== journal.extent.generation ||
        this.mirror.place.kind === "directory";
      if (isWorthRecording) {
        progress.recorded = { wholeUntil: bytesUntil, newestPack, journal: journal.extent };
      }
      const isSameRemoval = removalEndedAt === this.#removalEndedAt;
      dropped.note(unlisted, { hasNews, at: isSameRemoval ? removalEndedAt : undefined });
      if (isSameRemoval) this.#removalEndedAt = undefined;
      // First, so that a crash does not make a removed pack look lost.
      await this.copyNames();
      await dropped.removeExpired({ ignoreGrace: expiry?.() !== undefined });
      await this.copyNames();
      return true;
    }
  }

  /** The stamp, up to `last`, before which no version has a chunk that is only hot. */
  async #coldUntil(progress: Progress, last: number): Promise<number> {
    const { catalog } = this.needs;
    // A client that sends a lost chunk again gives an old version one.
    const hasHealed = catalog.chunks.lostCount() < this.#lostCount;
    this.#lostCount = catalog.chunks.lostCount();
    // What an earlier run recorded is checked once, since its catalog may have been damaged.
    if (progress.bytesUntil >= last && !hasHealed && this.#hasLookedAtHot) return last;
    this.#hasLookedAtHot = true;
    this.#onlyHot = await catalog.hot.firstOnlyHot(hasHealed ? undefined : this.#onlyHot);
    const until = Math.min(last, (this.#onlyHot?.stamp ?? Infinity) - 1);
    if (until < progress.bytesUntil) progress.bytesUntil = until;
    if (until < progress.wholeUntil) this.#setWholeUntil(progress, until);
    return until;
  }

  #setWholeUntil(progress: Progress, stamp: number): void {
    progress.wholeUntil = stamp;
    progress.recorded.wholeUntil = Math.min(progress.recorded.wholeUntil, stamp);
    this.needs.catalog.marks.set(`whole ${this.mirror.place.url}`, stamp);
    this.progressed.emit();
  }
}
