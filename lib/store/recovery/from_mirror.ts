/**
 * What a rebuild by hand does with mirrors. An empty data directory gets the newest journal that any
 * of them has, and packs from all. One that has a journal takes them over, unless it is behind one.
 * Nothing is pruned: a version without bytes stays, as missing. A mirror is only read, so a rebuild
 * can be tried beside a running server. Only a cold store changes hands at once.
 */
import { hasCode, LarderError } from "../../core/errors.ts";
import { counted, quoted } from "../../core/text.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import { MIRROR_FOLDER } from "../backends/folder.ts";
import { heldByOther, isAhead } from "../backends/mirror_errors.ts";
import { MirrorContents, type MirrorPlace } from "../backends/mirror_contents.ts";
import { haveDiverged, MirrorHistory } from "../backends/mirror_history.ts";
import { hasFile, prepareDirectory } from "../base/disk.ts";
import type { Runtime } from "../base/jobs.ts";
import { readIdentity, writeIdentity } from "../base/small_files.ts";
import { CATALOG_FILE } from "../catalog/schema.ts";
import { HOT_DIRECTORY, JOURNAL_DIRECTORY, journalPath } from "../formats/file_names.ts";
import type { JournalExtent } from "../formats/journal_records.ts";
import { decideMirror, type Purpose } from "./decision.ts";
import {
  type FoundMirror,
  type JournalChoice,
  type LiveTokens,
  MirroredJournal,
} from "./mirror_journal.ts";
import type { Recovered } from "./start.ts";

interface Needs extends Pick<Runtime, "log" | "repairs"> {
  disk: Disk;
  directory: string;
  places: MirrorPlace[];
  /** The moment to go back to. */
  at?: number;
  /** The mirror whose journal counts, where they disagree. */
  from?: string;
}

/** A server that is still running may replace pieces of the journal between the listing and the read. */
const MAX_TRIES = 5;

export class MirrorRecovery {
  /** After a lost disk: the stamp up to which the mirrors should have had everything. */
  promisedUntil?: number;
  #choice?: JournalChoice;

  private constructor(
    private readonly purpose: Purpose,
    private readonly needs: Needs,
    private found: FoundMirror[],
  ) {}

  /** Looks at each mirror, and fills a data directory that has no journal. */
  static async begin(purpose: Purpose, needs: Needs): Promise<MirrorRecovery> {
    const { at, directory, disk } = needs;
    const recovery = new MirrorRecovery(purpose, needs, await lookAt(needs));
    const history = new MirrorHistory(disk, directory);
    const has = (name: string): boolean => hasFile(disk, name);
    const isEmpty = history.isRecovering ||
      (readIdentity(disk) === undefined && !has(HOT_DIRECTORY)) ||
      (!has(JOURNAL_DIRECTORY) && !has(CATALOG_FILE));
    if (isEmpty) await recovery.#fetchWhileChanging(history);
    else if (at !== undefined) {
      throw new LarderError(
        "usage",
        `--at needs an empty data directory, and ${quoted(directory)} holds a store.`,
        "Move it away, or give --data another folder. Nothing was changed.",
      );
    }
    return recovery;
  }

  async #fetchWhileChanging(history: MirrorHistory): Promise<void> {
    for (let tries = 1;; tries++) {
      try {
        return await this.#fetchJournal(history);
      } catch (error) {
        if (!hasCode(error, "damaged") || tries === MAX_TRIES) throw error;
        const areCurrent = await Promise.all(
          this.found.map(({ contents }) => contents.isCurrent()),
        );
        if (!areCurrent.includes(false)) throw error;
        this.found = await lookAt(this.needs);
      }
    }
  }

  /** Those whose journal is used, the newest first. It refuses where any choice gives something up. */
  #sources(): FoundMirror[] {
    const { at, from } = this.needs;
    const usable = this.found.filter(({ contents, place }) =>
      contents.pieces().length > 0 && place.url === (from ?? place.url) &&
      (at === undefined || !place.isColdStore)
    ).sort(({ contents: a }, { contents: b }) => b.generation - a.generation);
    for (const one of usable) {
      const other = usable.find(({ contents }) => haveDiverged(one.contents, contents));
      if (other) {
        throw mustChoose(
          one,
          other,
          "each have backups that the other lacks, as after a data directory was put back",
        );
      }
    }
    const onceWhole = usable.find(({ contents }) => contents.state?.wholeUntil !== 0);
    if (onceWhole && onceWhole.contents.generation < usable[0].contents.generation) {
      throw mustChoose(
        usable[0],
        onceWhole,
        "differ: the first has newer names but was never whole, and the second has versions that were pruned since",
      );
    }
    return usable;
  }

  async #fetchJournal(history: MirrorHistory): Promise<void> {
    const { at, disk, log, places } = this.needs;
    const store = readIdentity(disk) ?? await this.#firstStoreId();
    await this.#requireOneStore(store);
    const sources = this.#sources();
    const source = sources.length > 0 ? new MirroredJournal(sources, this.purpose) : undefined;
    const action = decideMirror(this.purpose, "empty", source?.state ?? "empty");
    if (!source || action === "refuse: no store") throw nothingToRebuildFrom(places);
    if (action === "refuse: hole") throw source.holeError();
    const choice = this.#choice = at === undefined
      ? { generation: source.generation, until: Infinity }
      : await source.choose(at);

    await history.setRecovering(true);
    for (const name of await prepareDirectory(disk, JOURNAL_DIRECTORY)) {
      if (name.endsWith(".log")) await disk.remove(`${JOURNAL_DIRECTORY}/${name}`);
    }
    // A number of its own, since it goes on differently from the journal that the mirrors have.
    const generation = 1 + Math.max(...this.found.map(({ contents }) => contents.reach.generation));
    await writeDurably(disk, journalPath(generation), async (file) => {
      let size = 0;
      for await (const bytes of source.bytesOf(choice)) {
        file.write(bytes, size);
        size += bytes.length;
      }
    });
    await writeIdentity(disk, store);
    log(`Took the journal from ${sources.map(({ place }) => quoted(place.url)).join(" and ")}.`);
    await history.adopt(this.found.map(({ contents }) => contents));
    this.promisedUntil = Math.max(
      0,
      ...sources.map(({ contents }) => contents.state?.wholeUntil ?? 0),
    );
  }

  async #firstStoreId(): Promise<string> {
    const ids = await Promise.all(this.found.map(({ contents }) => contents.storeId()));
    return ids.find((id) => id !== undefined) ?? "";
  }

  async #requireOneStore(store: string): Promise<void> {
    for (const { contents, place } of this.found) {
      if ((await contents.storeId() ?? store) !== store) {
        throw heldByOther(place.url, contents.marker);
      }
    }
  }

  /** For a data directory that had a journal, which `reached` so far. It may have been moved. */
  async takeOver(store: string, reached: JournalExtent): Promise<void> {
    if (this.#choice) return;
    const history = new MirrorHistory(this.needs.disk, this.needs.directory);
    await history.endLastRun(reached);
    await this.#requireOneStore(store);
    const taken = this.found.filter(({ contents, place }) => {
      const { state } = new MirroredJournal([{ contents, place }], this.purpose);
      const standing = history.standingOf(contents.marker, contents.reach);
      const action = decideMirror(this.purpose, standing === "ours" ? "owner" : standing, state);
      if (action === "refuse: mirror is ahead") throw isAhead(place);
      return action === "take over";
    });
    await history.adopt(taken.map(({ contents }) => contents));
  }

  /** Once the new catalog knows which packs are needed. */
  async finish(recovered: Recovered): Promise<void> {
    const { catalog, chunks, fetcher, history, journal, packCopies } = recovered;
    if (
      packCopies.coldStore &&
      this.found.some(({ contents, place }) => place.isColdStore && contents.sizes.size > 0)
    ) {
      await packCopies.coldStore.claim();
    }
    const tried = new Set<string>();
    while (true) {
      this.#requireMirrorsWork(recovered);
      const packs = fetcher.homeless().filter(({ name }) => !tried.has(name));
      if (packs.length === 0) break;
      this.needs.log(`Fetching ${counted(packs.length, "pack")}.`);
      for (const { name } of packs) {
        tried.add(name);
        const isWhole = await packCopies.fetch(name);
        this.#requireMirrorsWork(recovered);
        if (!isWhole) await chunks.cold.check(name);
      }
      // An older pack may have what is damaged in these.
      await fetcher.search();
    }
    if (!this.#choice) return;

    await this.#applyLaterChanges(recovered);
    // A new head makes each client compare its folder with what the server now has.
    for (const { path, owner, host, source } of catalog.folders.all()) {
      await journal.write({ type: "claim", path, owner, host, source });
    }
    await history.setRecovering(false);
  }

  /** One that fails halfway must not make its files look missing. */
  #requireMirrorsWork({ packCopies }: Recovered): void {
    for (const { place, problem } of packCopies.mirrors) {
      if (
        problem && this.found.some((each) => each.place === place && each.contents.sizes.size > 0)
      ) {
        throw problem;
      }
    }
  }

  /** Revocations and pins that the journal lacks. A pin that was taken away since only keeps more. */
  async #applyLaterChanges({ catalog, journal }: Recovered): Promise<void> {
    const { log } = this.needs;
    const { labels, points, tokens } = catalog;
    const last = catalog.position().time;
    if (last > 0) log(`The journal goes up to ${labels.iso(last)}.`);
    const states = this.found.flatMap(({ contents }) => contents.state ?? []);
    const lists: LiveTokens[] = states.map(({ position, tokens }) => ({
      ids: tokens,
      stamp: position.time,
    }));
    if (this.#choice?.tokens) lists.push(this.#choice.tokens);
    for (const { id, name, time } of tokens.all()) {
      if (!lists.some(({ ids, stamp }) => labels.stampAt(time) <= stamp && !ids.includes(id))) {
        continue;
      }
      await journal.write({ type: "revoke", name });
      log(`The token ${quoted(name)} was revoked later, and stays revoked.`);
    }
    for (const { pins } of states.filter(({ position }) => position.time > last)) {
      for (const [folder, point, note] of pins) {
        const [row] = points.before(folder, point + 1, 1);
        if (row?.time === point && row.pin === null) {
          await journal.write({ type: "pin", folder, point, note });
        }
      }
    }
    if (tokens.all().length > 0) {
      log(
        "If a token was revoked while the mirror was away, it works again. Check: larder token list",
      );
    }
  }
}

/** A mirror that cannot be reached is left out, if there are others. */
async function lookAt({ log, places, repairs }: Needs): Promise<FoundMirror[]> {
  const found: FoundMirror[] = [];
  for (const place of places) {
    try {
      const contents = await MirrorContents.read(place, repairs);
      const { backend, sizes } = contents;
      for (const { name, isTorn } of contents.pieces()) {
        using inspection = isTorn && backend.mayRepair(name)
          ? await backend.inspect(name)
          : undefined;
        if (inspection?.state === "whole") sizes.set(name, inspection.size);
      }
      found.push({ place, contents });
      if (sizes.size === 0 && places.length > 1) {
        log(`${quoted(place.url)} holds nothing. Going on without it.`);
      }
    } catch (error) {
      if (!hasCode(error, "unavailable") || place.isColdStore || places.length === 1) throw error;
      log(`${error.message} Going on without it.`);
    }
  }
  return found;
}

function mustChoose(one: FoundMirror, other: FoundMirror, how: string): LarderError {
  return new LarderError(
    "conflict",
    `${quoted(one.place.url)} and ${quoted(other.place.url)} ${how}. Nothing was changed.`,
    "Name the one to go on from with --from. What only the other has is then given up, so first " +
      "rebuild from that one into a spare folder, and restore what you need from it.",
  );
}

function nothingToRebuildFrom(places: MirrorPlace[]): LarderError {
  const hint = places.some(({ kind }) => kind === "directory")
    ? `Check that the disk is mounted, and name the directory that holds ${MIRROR_FOLDER}.`
    : "Check the bucket's name and --s3-endpoint.";
  const urls = places.map(({ url }) => quoted(url)).join(" or ");
  return new LarderError(
    "not-found",
    `There is no Larder store to rebuild from in ${urls}.`,
    `${hint} Nothing was changed.`,
  );
}
