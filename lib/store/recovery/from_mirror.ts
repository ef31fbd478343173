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
import { MirrorHistory } from "../backends/mirror_history.ts";
import { hasFile, prepareDirectory } from "../base/disk.ts";
import type { Runtime } from "../base/jobs.ts";
import { readIdentity, writeIdentity } from "../base/small_files.ts";
import { CATALOG_FILE } from "../catalog/schema.ts";
import { HOT_DIRECTORY, JOURNAL_DIRECTORY, journalPath } from "../formats/file_names.ts";
import { isBehind, type JournalExtent } from "../formats/journal_records.ts";
import { decideMirror, type Purpose } from "./decision.ts";
import { type JournalChoice, JournalOnMirror, type LiveTokens } from "./mirror_journal.ts";
import type { Recovered } from "./start.ts";

interface Needs extends Pick<Runtime, "log" | "repairs"> {
  disk: Disk;
  directory: string;
  places: MirrorPlace[];
  /** The moment to go back to. */
  at?: number;
}

export class MirrorRecovery {
  /** After a lost disk: the stamp up to which the mirrors should have had everything. */
  promisedUntil?: number;
  #choice?: JournalChoice;

  private constructor(
    private readonly purpose: Purpose,
    private readonly needs: Needs,
    private readonly found: JournalOnMirror[],
  ) {}

  /** Looks at each mirror, and fills a data directory that has no journal. */
  static async begin(purpose: Purpose, needs: Needs): Promise<MirrorRecovery> {
    const { at, directory, disk, log, places, repairs } = needs;
    const found: JournalOnMirror[] = [];
    for (const place of places) {
      try {
        const journal = new JournalOnMirror(
          place,
          await MirrorContents.read(place, repairs),
          purpose,
        );
        await journal.repairTorn();
        found.push(journal);
      } catch (error) {
        if (!hasCode(error, "unavailable") || place.isColdStore || places.length === 1) throw error;
        log(`${error.message} Going on without it.`);
      }
    }
    const recovery = new MirrorRecovery(purpose, needs, found);
    const history = new MirrorHistory(disk, directory);
    const has = (name: string): boolean => hasFile(disk, name);
    const isEmpty = history.isRecovering ||
      (readIdentity(disk) === undefined && !has(HOT_DIRECTORY)) ||
      (!has(JOURNAL_DIRECTORY) && !has(CATALOG_FILE));
    if (isEmpty) await recovery.#fetchJournal(history);
    else if (at !== undefined) {
      throw new LarderError(
        "usage",
        `--at needs an empty data directory, and ${quoted(directory)} holds a store.`,
        "Move it away, or give --data another folder. Nothing was changed.",
      );
    }
    return recovery;
  }

  /** One that has never been whole may name only versions that no mirror has yet. */
  #newest(): JournalOnMirror | undefined {
    const { at } = this.needs;
    const usable = this.found.filter(({ place }) => at === undefined || !place.isColdStore);
    const rank = ({ contents, extent }: JournalOnMirror): number =>
      extent.size === 0 ? 0 : contents.state?.wholeUntil === 0 ? 1 : 2;
    return usable.reduce<JournalOnMirror | undefined>(
      (a, b) => !a || (rank(b) - rank(a) || Number(isBehind(a.extent, b.extent))) > 0 ? b : a,
      undefined,
    );
  }

  async #fetchJournal(history: MirrorHistory): Promise<void> {
    const { at, disk, log, places } = this.needs;
    const source = this.#newest();
    const action = decideMirror(this.purpose, "empty", source?.state ?? "empty");
    if (!source || action === "refuse: no store") throw nothingToRebuildFrom(places);
    if (action === "refuse: hole") throw source.holeError();
    const store = readIdentity(disk) ?? await source.contents.storeId() ?? "";
    await this.#requireOneStore(store);
    const choice = this.#choice = at === undefined
      ? { generation: source.contents.generation, until: Infinity }
      : await source.choose(at);
    log(`Taking the journal from ${quoted(source.place.url)}.`);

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
    await history.adopt(this.found.map(({ contents }) => contents));
    this.promisedUntil = Math.max(
      0,
      ...this.found.map(({ contents }) => contents.state?.wholeUntil ?? 0),
    );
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
    const taken = this.found.filter(({ contents, place, state }) => {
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
      this.found.some(({ place, state }) => place.isColdStore && state !== "empty")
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
      if (problem && this.found.some((each) => each.place === place && each.state !== "empty")) {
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
        "A token that was revoked while the mirror was away works again. Check: larder token list",
      );
    }
  }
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
