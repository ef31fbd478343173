/**
 * All the mirrors of a store, and its cold store, which is one more. Each has a `Replicator` that
 * sends to it and a `MirrorScrubber` that reads it, so none waits for another. One `Fetcher` brings
 * back what the server lacks. backends/mirror.ts decides whether a place may be used at all.
 */
import { hasCode, LarderError } from "../../../core/errors.ts";
import { GiB, MINUTE, SECOND } from "../../../core/limits.ts";
import type { Alert, Pruned, Status } from "../../../core/protocol.ts";
import { pause, type TaskQueue } from "../../../core/scheduling.ts";
import { quoted } from "../../../core/text.ts";
import { isoTime } from "../../../core/times.ts";
import { Emitter } from "../../base/coordination.ts";
import { hasFile } from "../../base/disk.ts";
import type { Runtime } from "../../base/jobs.ts";
import { isDiskFull, type Space } from "../../base/space.ts";
import type { Compactor } from "../../journal/compactor.ts";
import type { JournalWriter } from "../../journal/writer.ts";
import type { Housekeeper } from "../housekeeper.ts";
import type { Fetcher } from "./fetching.ts";
import {
  EXPIRY_FILE,
  type ExpiryRequest,
  GraceClock,
  readExpiryAnswer,
  readExpiryRequest,
  writeExpiryAnswer,
} from "./grace.ts";
import { removesVersions } from "./journal_copy.ts";
import { Replicator, type ReplicatorNeeds } from "./replicator.ts";
import { MirrorScrubber } from "./scrubbing.ts";
import { mirrorAlert, mirrorStatus, offSiteStatus, type StatusContext } from "./status.ts";

/** A revocation, a pin and a stop wait this long for the mirrors to have the last records. */
const FLUSH_MS = 3 * SECOND;
/** A prune or purge waits this long for them to have what it is about to drop. */
const LAST_ROUND_MS = 15 * SECOND;
const URGENT_RECORDS = ["token", "revoke", "pin"];
const LOOK_MS = 2 * SECOND;
/** With less room, a pack that the cold store has does not stay for the sake of a slow mirror. */
const SHORT_ROOM_BYTES = 2 * GiB;

export interface MirrorSettings {
  /** How long a mirror keeps what the server has dropped. */
  mirrorGrace: number;
  /** How long one may be missing before that raises an alert. */
  mirrorAway?: number;
}

type Given = "graceClock" | "graceMs" | "lastRemoval" | "hurry" | "afterSending";

interface Needs extends Omit<ReplicatorNeeds, Given | "compactor">, Runtime, MirrorSettings {
  journal: JournalWriter;
  compactor: Pick<Compactor, "replay" | "rewritten">;
  space: Pick<Space, "room">;
  fetcher: Fetcher;
  housekeeper: Pick<Housekeeper, "betweenRounds" | "hurry" | "runRound">;
}

export class Mirrors {
  /** Something that an alert may be about has changed. */
  readonly changed = new Emitter();
  readonly replicators: Replicator[];
  readonly scrubbers: MirrorScrubber[];
  readonly #coldStore?: Replicator;
  readonly #others: Replicator[];
  readonly #fetches: TaskQueue;
  readonly #graceClock: GraceClock;
  /** Before the first of this run, any record may have been one. */
  #lastRemoval: number;
  #lastNews = 0;

  constructor(private readonly needs: Needs) {
    const { catalog, chunks, housekeeper, jobs, journal, now, packCopies } = needs;
    this.#lastRemoval = catalog.position().time;
    this.#fetches = jobs.queue();
    const shared = {
      ...needs,
      graceClock: this.#graceClock = new GraceClock(catalog.marks, now),
      graceMs: needs.mirrorGrace,
      lastRemoval: () => this.#lastRemoval,
      hurry: () => housekeeper.hurry(),
      afterSending: () => this.#releaseLocal(),
    };
    const all = this.replicators = packCopies.mirrors.map((mirror) =>
      new Replicator(shared, mirror)
    );
    this.scrubbers = all.map((replicator) =>
      new MirrorScrubber({ ...needs, coolAll: () => this.#coolAll() }, replicator)
    );
    this.#coldStore = all.find(({ mirror }) => mirror.place.isColdStore);
    this.#others = all.filter((each) => each !== this.#coldStore);
    if (all.length === 0) return;

    journal.written.listen((record) => {
      if (removesVersions(record)) this.#lastRemoval = record.time;
      if (record.type !== "alert") this.#lastNews = record.time;
      for (const each of all) {
        each.recordsWritten({ areUrgent: URGENT_RECORDS.includes(record.type) });
      }
    });
    journal.caughtUp.listen(() => {
      this.#lastNews = this.#lastRemoval = catalog.position().time;
      for (const each of all) each.recordsWritten({ areUrgent: true });
    });
    for (const news of [chunks.cold.changed, packCopies.healed, needs.compactor.rewritten]) {
      news.listen(() => all.forEach((each) => each.packsChanged()));
    }
    const fetching = jobs.add({
      name: "Fetching from the mirrors",
      firstRun: now,
      run: () => this.fetch().then(() => now() + MINUTE),
      retryMs: MINUTE,
    });
    chunks.cleanupNeeded.listen(() => fetching.runBy(now() + SECOND / 4));
    for (const { mirror, progressed } of all) {
      for (const news of [mirror.changed, progressed]) news.listen(() => this.changed.emit());
      mirror.changed.listen(() => fetching.runBy(now()));
    }
    jobs.add({
      name: "Expiring what the mirrors keep",
      firstRun: now,
      run: () => this.expireIfAsked().then(() => now() + LOOK_MS),
      retryMs: LOOK_MS,
    });
  }

  /** A refusal at the first use of a place is a mistake in the settings. Later it may pass. */
  async claimAtStart(): Promise<void> {
    for (const replicator of this.replicators) {
      const { mirror } = replicator;
      const { isNew, place: { isColdStore, url } } = mirror;
      if (!isNew && !isColdStore) continue;
      await mirror.watch("names", () => mirror.claim()).catch((error) => {
        const mayPass = hasCode(error, "unavailable") || isDiskFull(error) ||
          (isColdStore ? !isNew && hasCode(error, "cold-store") : hasCode(error, "conflict"));
        if (!mayPass) throw error;
      });
      if (!mirror.sharesDiskWithData) continue;
      this.needs.log(
        `Warning: the mirror ${quoted(url)} is on the same disk as the data directory.`,
      );
    }
  }

  /** A round with each. It fails if any does, once all have had theirs. */
  async copy(): Promise<void> {
    const outcomes = await Promise.allSettled(this.replicators.map((each) => each.copy()));
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  /** Brings back what the server lacks and a mirror has. */
  fetch(): Promise<void> {
    const { fetcher, housekeeper } = this.needs;
    return this.#fetches.run(async () => {
      await fetcher.search((work) => housekeeper.betweenRounds(work));
      await fetcher.heal();
      this.changed.emit();
    });
  }

  /** Gives the mirrors a moment to take the last records, and names those that have not. */
  async flush(): Promise<string[]> {
    const lacking = new Set(this.replicators);
    const present = this.replicators.filter(({ mirror }) => mirror.problem?.code !== "unavailable");
    if (present.length > 0) {
      await within(
        FLUSH_MS,
        present.map((each) => each.copyNames().then(() => lacking.delete(each))),
      );
    }
    return [...lacking].map(({ mirror }) => mirror.place.url);
  }

  /** The same, with a whole round, so that a clean stop leaves no mirror needlessly behind. */
  async flushAtStop(): Promise<void> {
    const present = this.replicators.filter(({ mirror }) => mirror.contents && !mirror.problem);
    if (present.length > 0) {
      await within(FLUSH_MS, present.flatMap((each) => [each.copyNames(), each.copy()]));
    }
  }

  /** Sends the cold store what waits for it on the local disk. */
  async drainToColdStore(): Promise<void> {
    await this.#coldStore?.copy();
  }

  /** Before a prune or purge. An earlier `mirror expire` was not about what that is going to drop. */
  async beforeRemoval(): Promise<void> {
    const { disk } = this.needs;
    if (hasFile(disk, EXPIRY_FILE)) {
      await disk.remove(EXPIRY_FILE);
      await disk.syncDirectory(".");
    }
    for (const each of this.#others) each.setRemovalEnd(undefined);
    // What is only hot would be gone for good, with no grace.
    const working = this.#others.filter(({ mirror }) => !mirror.problem);
    if (working.length > 0 && this.needs.space.room() > 0) await this.#coolAll().catch(() => {});
    if (working.length > 0) {
      await within(LAST_ROUND_MS, working.flatMap((each) => [each.copyNames(), each.copy()]));
    }
  }

  /** After one. It takes the dropped bytes out of the cold store, and starts their grace elsewhere. */
  async afterRemoval(): Promise<void> {
    if (this.replicators.length === 0) return;
    for (const each of this.#others) each.setRemovalEnd(this.#graceClock.read());
    if (!this.#coldStore) return this.needs.housekeeper.hurry();
    await this.#coolAll();
    // Once more, since a pack may have been rewritten during the first.
    if (await this.#coldStore.copy() || await this.#coldStore.copy()) return;
    throw new LarderError(
      "unavailable",
      `${this.#coldStore.mirror.place.url} still has what was removed, since it lacks newer data.`,
      "Run it again once `larder status` shows that it has everything.",
    );
  }

  #coolAll(): Promise<void> {
    this.needs.housekeeper.hurry();
    return this.needs.housekeeper.runRound();
  }

  /** When what is dropped now will have left each mirror. */
  keptUntil(): Pruned["mirrors"] {
    const { mirrorGrace: graceMs, now } = this.needs;
    if (this.#others.length === 0) return undefined;
    return this.#others.map(({ mirror: { place, problem } }) => (
      { url: place.url, graceMs, until: problem ? null : isoTime(now() + graceMs + FLUSH_MS) }
    ));
  }

  /** Each disk does it once, when it is there. */
  async expireIfAsked(): Promise<void> {
    const { disk, log } = this.needs;
    const request = readExpiryRequest(disk);
    if (!request) return;
    const expiry = (): ExpiryRequest | undefined =>
      readExpiryRequest(disk)?.id === request.id ? request : undefined;
    const answer = readExpiryAnswer(disk, request.id);
    const before = JSON.stringify(answer);
    const diskOf = ({ mirror }: Replicator): string => mirror.contents?.marker?.disk ?? "";
    const due = (): Replicator[] =>
      this.#others.filter((each) => !answer.disks.includes(diskOf(each)));
    await Promise.allSettled(
      due().filter((each) => diskOf(each) !== "").map(async (replicator) => {
        if (!await replicator.copy({ expiry }) || !expiry() || diskOf(replicator) === "") return;
        answer.disks.push(diskOf(replicator));
        log(`Removed what ${quoted(replicator.mirror.place.url)} kept for the grace.`);
      }),
    );
    if (due().length === 0) answer.isDone = true;
    if (JSON.stringify(answer) !== before) await writeExpiryAnswer(disk, answer);
  }

  /** For `verify`. Gives notes, and the first reason for which a mirror in its place was not read. */
  async verify(): Promise<{ notes: string[]; failure?: unknown }> {
    const notes: string[] = [];
    let failure: unknown;
    for (const [at, { mirror }] of this.replicators.entries()) {
      try {
        notes.push(...await this.scrubbers[at].verify());
      } catch (error) {
        const isAway = hasCode(error, "unavailable") && !mirror.place.isColdStore &&
          !this.needs.stopped.aborted;
        if (isAway) notes.push(`Not read: ${error.message}`);
        else failure ??= error;
      }
    }
    return { notes, failure };
  }

  /** Before the server's own packs are judged: a pack or a mirror may have come back. */
  async lookAgain(): Promise<void> {
    if (this.replicators.length === 0) return;
    await Promise.allSettled(this.replicators.map((each) => each.copy({ relist: true })));
    this.needs.fetcher.startOver();
    await this.fetch();
  }

  async #releaseLocal(): Promise<void> {
    const { catalog, packCopies, space } = this.needs;
    const stored = this.#coldStore?.mirror.contents;
    if (!stored) return;
    for (const name of stored.confirmed) {
      const pack = catalog.packs.named(name);
      if (!pack || !stored.has(pack)) continue;
      // Or each mirror would have to fetch it from the bucket.
      const isAwaited = this.#others.some(({ mirror }) =>
        !mirror.problem && !mirror.contents?.has(pack)
      );
      if (isAwaited && space.room() > SHORT_ROOM_BYTES) continue;
      stored.confirmed.delete(name);
      await packCopies.remove(name);
    }
  }

  /** With a cold store, a version is cold only once that has it. */
  hasLeftServer(stamp: number): boolean {
    return !this.#coldStore || stamp <= this.#coldStore.wholeUntil;
  }

  status(): Pick<Status, "copies" | "mirrors" | "offSite"> {
    const context = this.#statusContext();
    const mirrors = this.#others.map((each) => mirrorStatus(each, context));
    return {
      copies: 1 + mirrors.filter(({ wholeUntil }) => wholeUntil !== null).length,
      mirrors,
      offSite: this.#coldStore && offSiteStatus(this.#coldStore, context),
    };
  }

  get coldStoreProblem(): LarderError | undefined {
    return this.#coldStore?.mirror.problem;
  }

  /** For each mirror, an alert or the moment at which one may be due. */
  alerts(): (Pick<Alert, "mirror" | "text"> | number)[] {
    const { coldAfter, mirrorAway: awayMs = 0 } = this.needs;
    return this.#others.map((each) =>
      mirrorAlert(each, { ...this.#statusContext(), coldAfter, awayMs })
    );
  }

  #statusContext(): StatusContext {
    return { catalog: this.needs.catalog, now: this.needs.now(), lastNews: this.#lastNews };
  }
}

/** The work goes on after that. */
async function within(ms: number, work: Promise<unknown>[]): Promise<void> {
  const done = new AbortController();
  await Promise.race([Promise.allSettled(work), pause(ms, done.signal)]);
  done.abort();
}
