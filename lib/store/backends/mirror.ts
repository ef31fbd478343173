/**
 * A mirror or cold store as the server uses it. `open` finds out what is in the place, and accepts
 * it only if it holds a part of this data directory's past. `claim` then puts this run into its
 * marker, and every change checks first that the marker is still that one. So an empty mount point,
 * a swapped disk and a server that has been replaced or put back all stop the writing.
 */
import { Buffer } from "node:buffer";
import { hostname } from "node:os";
import { freeNow } from "../../core/buffers.ts";
import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { Emitter } from "../base/coordination.ts";
import type { Runtime } from "../base/jobs.ts";
import { isBehind, type JournalExtent } from "../formats/journal_records.ts";
import {
  encodeNote,
  INVITATIONS,
  type Marker,
  MARKER_OBJECT,
  type MirrorState,
  STATE_OBJECT,
} from "../formats/mirror_notes.ts";
import { unlessDamaged } from "./backend.ts";
import { MirrorContents, type MirrorKey, type MirrorPlace } from "./mirror_contents.ts";
import { heldByOther, isAhead, isAway, noMarker, noStore } from "./mirror_errors.ts";
import type { MirrorHistory } from "./mirror_history.ts";

/** Each has its own problem, since small objects may get through where a pack does not. */
type Activity = "reading" | "names" | "packs";

interface Needs extends Pick<Runtime, "log" | "repairs" | "stopped"> {
  history: MirrorHistory;
  /** The data directory's id. */
  store: string;
  /** For a rebuild, which may go on without a marker. */
  takesOver?: boolean;
}

export class Mirror {
  /** Present from `open` until the place is found to have changed. */
  contents?: MirrorContents;
  /** Then it does not outlive the server's disk. */
  sharesDiskWithData = false;
  /** A problem has come or gone, or the contents are others. */
  readonly changed = new Emitter();
  readonly #problems = new Map<Activity, LarderError>();
  readonly #opening = new TaskQueue();
  /** The most of the journal that this run has sent here, to whichever disk. */
  #sent?: JournalExtent;
  /** A marker whose sync has failed may read back right, and still go with the next power cut. */
  #hasMarkerFailed = false;
  #logged?: string;

  constructor(readonly place: MirrorPlace, private readonly needs: Needs) {}

  /** Why it cannot be used. The code is `unavailable` if it is away. */
  get problem(): LarderError | undefined {
    return this.#problems.get("names") ?? this.#problems.get("packs") ??
      this.#problems.get("reading");
  }

  hasFailed(activity: Activity): boolean {
    return this.#problems.has(activity);
  }

  get isNew(): boolean {
    const { history } = this.needs;
    return this.place.isColdStore ? !history.coldStore : !history.placeAt(this.place.url);
  }

  get needsKey(): boolean {
    return this.contents ? this.contents.key !== undefined : this.#sealsNew([]);
  }

  /** Remembers how the work ended, for the status and the alert. */
  async watch<Result>(activity: Activity, work: () => Promise<Result>): Promise<Result> {
    try {
      const result = await work();
      this.#problems.delete(activity);
      this.#problems.delete("reading");
      return result;
    } catch (error) {
      if (this.needs.stopped.aborted) throw error;
      const message = `Cannot bring ${quoted(this.place.url)} up to date: ${causeOf(error)}.`;
      const hint = "Backups go on, and this is tried again.";
      this.#problems.set(
        activity,
        error instanceof LarderError ? error : new LarderError("mirror", message, hint),
      );
      throw error;
    } finally {
      this.#logChange();
    }
  }

  #logChange(): void {
    const { problem } = this;
    if (problem?.code === this.#logged) return;
    this.#logged = problem?.code;
    this.needs.log(
      problem ? `${problem.message} ${problem.hint}` : `${quoted(this.place.url)} works again.`,
    );
    this.changed.emit();
  }

  /** It writes nothing. */
  open(): Promise<MirrorContents> {
    if (this.contents) return Promise.resolve(this.contents);
    return this.#opening.run(async () => {
      if (this.contents) return this.contents;
      const found = await MirrorContents.read(
        this.place,
        this.needs.repairs,
        (each) => this.#keyForNew(each),
      );
      await this.#requireOurs(found);
      this.contents = found;
      this.changed.emit();
      return found;
    });
  }

  /** Nothing if it cannot be used now. */
  tryOpen(): Promise<MirrorContents | undefined> {
    return this.read((contents) => Promise.resolve(contents)).catch(() => undefined);
  }

  #sealsNew(invitations: string[]): boolean {
    const { kind, encrypts, url } = this.place;
    return kind === "bucket" || encrypts || invitations.includes(INVITATIONS.sealed) ||
      (this.needs.history.placeAt(url)?.isSealed ?? false);
  }

  async #keyForNew(invitations: string[]): Promise<MirrorKey | undefined> {
    const isWelcome = this.isNew || invitations.length > 0;
    if (isWelcome && this.#sealsNew(invitations)) {
      return await this.place.key(this.needs.history.mayMakeKey);
    }
  }

  async #requireOurs(found: MirrorContents): Promise<void> {
    const { history, store, takesOver } = this.needs;
    const { invitations, marker, sizes } = found;
    const isInvited = invitations.length > 0;
    if (sizes.size === 0) {
      if (this.isNew || isInvited) return;
      throw this.place.isColdStore
        ? noStore(this.place.url, history.coldStore!)
        : isAway(this.place.url);
    }
    if (!marker && !isInvited && !takesOver) throw noMarker(this.place.url);
    if ((await found.storeId() ?? store) !== store) throw heldByOther(this.place.url, marker);
    // A rebuild only reads it, and its own server may still be adding to it.
    if (history.isRecovering && !this.place.isColdStore) return;
    const standing = history.standingOf(marker, found.reach, this.#sent);
    const wasHere = !marker ||
      (marker.directory === history.directory && marker.host === hostname());
    if (standing === "behind" && (wasHere || isInvited)) throw isAhead(this.place);
    if (standing === "behind" || (standing === "other" && !isInvited && !takesOver)) {
      throw heldByOther(this.place.url, marker);
    }
  }

  /** The contents as they are now, with this run in their marker. With `relist`, it looks at all. */
  async claim({ relist = false } = {}): Promise<MirrorContents> {
    const known = this.contents;
    if (known && !(await this.#isStill(known) && (!relist || await known.isCurrent()))) {
      this.#forget(known);
    }
    const contents = await this.open();
    const { history, store } = this.needs;
    const { marker, doubted } = contents;
    if (marker?.run !== history.run || doubted.has(MARKER_OBJECT) || this.#hasMarkerFailed) {
      const disk = marker?.disk ?? crypto.randomUUID();
      const shared = await history.beginWriting(disk, marker?.run);
      if (contents.sizes.size === 0 && this.isNew) await this.place.make?.();
      const own = { store, run: history.run, host: hostname(), directory: history.directory };
      this.willSend(contents.reach);
      await this.writeMarker(contents, {
        ...own,
        generation: contents.generation,
        disk,
        ...shared,
      });
      // Of two servers that claim it at once, only the later one goes on.
      await this.#confirm(contents);
      this.sharesDiskWithData = await this.place.sharesDiskWithData?.() ?? false;
      // The scrub and `verify` say what is wrong with it.
      await contents.key?.protect().catch(() => {});
    }
    await history.addPlace(
      { url: this.place.url, isSealed: this.needsKey },
      this.place.isColdStore ?? false,
    );
    for (const name of contents.invitations.splice(0)) await this.place.backend.remove(name);
    const { places } = history.shared();
    if (places!.length !== contents.marker!.places?.length) {
      await this.writeMarker(contents, { ...contents.marker!, places });
    }
    return contents;
  }

  /** Call it before an object that shows this much of the journal is put. */
  willSend({ generation, size }: JournalExtent): void {
    if (isBehind(this.#sent, { generation, size })) this.#sent = { generation, size };
  }

  async writeMarker(contents: MirrorContents, marker: Marker): Promise<void> {
    if (contents.marker?.run === marker.run) await this.#confirm(contents);
    this.#hasMarkerFailed = true;
    await this.#put(contents, MARKER_OBJECT, encodeNote(marker));
    this.#hasMarkerFailed = false;
    contents.marker = marker;
    if (contents.state) await this.writeState(contents, contents.state);
  }

  async writeState(contents: MirrorContents, fields: Omit<MirrorState, "marker">): Promise<void> {
    const state = { ...fields, marker: contents.marker! };
    this.willSend(state.position);
    await this.#confirm(contents);
    await this.#put(contents, STATE_OBJECT, encodeNote(state));
    contents.state = state;
  }

  /** Puts an object and reads it back. */
  async send(contents: MirrorContents, name: string, bytes: Uint8Array): Promise<void> {
    await this.#confirm(contents);
    const isRight = await this.#change(contents, async () => {
      await contents.reader.put(name, bytes);
      return await this.holds(contents, name, bytes);
    });
    if (isRight) return contents.add(name, bytes.length);
    // Or the next run would take it for good.
    await this.remove(contents, name);
    const message = `${name} reads back wrong from ${quoted(this.place.url)}.`;
    throw new LarderError("mirror", message, "Check that disk or service.");
  }

  async holds({ backend }: MirrorContents, name: string, bytes: Uint8Array): Promise<boolean> {
    const copy = await unlessDamaged(backend.get(name, 0, bytes.length));
    const isSame = copy !== undefined && Buffer.compare(copy, bytes) === 0;
    freeNow(copy);
    return isSame;
  }

  async #put(contents: MirrorContents, name: string, bytes: Uint8Array): Promise<void> {
    await this.#change(contents, () => contents.reader.put(name, bytes));
    contents.add(name, bytes.length);
  }

  async remove(contents: MirrorContents, name: string): Promise<void> {
    await this.#confirm(contents);
    await this.#change(contents, () => contents.reader.remove(name));
    for (const known of [contents.sizes, contents.doubted, contents.confirmed]) known.delete(name);
  }

  /** Perhaps only the answer was lost, and an object that nobody knows of would outlast a purge. */
  async #change<Result>(contents: MirrorContents, request: () => Promise<Result>): Promise<Result> {
    try {
      return await request();
    } catch (error) {
      contents.isStale = true;
      // A disk that was pulled meanwhile is away, not broken.
      if (contents.marker && !await this.#isStill(contents).catch(() => true)) {
        await this.#confirm(contents);
      }
      throw error;
    }
  }

  /** With a wrong key, prefix or disk every object looks damaged, so that is ruled out first. */
  async read<Result>(work: (contents: MirrorContents) => Promise<Result>): Promise<Result> {
    const outcome = await this.watch("reading", async () => {
      const contents = await this.open();
      try {
        return { result: await work(contents) };
      } catch (error) {
        if (!hasCode(error, "damaged", "wrong-key")) throw error;
        await this.#confirm(contents);
        return { damage: new LarderError("damaged", error.message, error.hint) };
      }
    });
    if ("damage" in outcome) throw outcome.damage;
    return outcome.result;
  }

  /** For what a read has found without an error, which is only true of the right disk. */
  confirm(contents: MirrorContents): Promise<void> {
    return this.watch("reading", () => this.#confirm(contents));
  }

  async #confirm(contents: MirrorContents): Promise<void> {
    if (contents === this.contents && await this.#isStill(contents)) return;
    this.#forget(contents);
    await this.open();
    const message = `What is in ${quoted(this.place.url)} has changed while it was being used.`;
    throw new LarderError("unavailable", message, "It is brought up to date again.");
  }

  async #isStill(contents: MirrorContents): Promise<boolean> {
    const { doubted, marker } = contents;
    if (!marker) return contents.sizes.size > 0 && await contents.isCurrent();
    const read = <Note>(name: string): Promise<Note | undefined> =>
      contents.readNote<Note>(name).catch((error) =>
        hasCode(error, "wrong-key") ? undefined : Promise.reject(error)
      );
    const own = await read<Marker>(MARKER_OBJECT);
    const found = own ?? (await read<MirrorState>(STATE_OBJECT))?.marker;
    if (!own) doubted.add(MARKER_OBJECT);
    // This run may be claiming it just now.
    return [marker.run, this.needs.history.run].includes(found?.run ?? "") &&
      found!.disk === marker.disk;
  }

  #forget(contents: MirrorContents): void {
    if (this.contents === contents) this.contents = undefined;
  }
}
