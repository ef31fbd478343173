/**
 * What a data directory knows of its mirrors, to tell whether one holds a part of its own past.
 *
 * Each start begins a run, and notes how far the journal had got in the run before. A mirror's
 * marker names the run that wrote to it last. If the mirror has more of the journal than that run
 * left here, this directory is an older copy, however much it has recorded since.
 */
import { TaskQueue } from "../../core/scheduling.ts";
import type { Disk } from "../../system/disk.ts";
import { writeWithSpare } from "../../system/spare_copy.ts";
import { hasFile, readJson } from "../base/disk.ts";
import { BUCKET_FILE, MIRRORS_FILE } from "../base/small_files.ts";
import { isDiskFull } from "../base/space.ts";
import { isBehind, type JournalExtent } from "../formats/journal_records.ts";
import type { KnownPlace, Marker, Run } from "../formats/mirror_notes.ts";

/** For a mirror that is put back from a copy of itself. Those that a disk names are kept besides. */
const RECENT_RUNS = 50;

/** `behind` if the mirror has records that this directory lacks. `other` if another one wrote last. */
export type Standing = "ours" | "behind" | "other";

/** Which runs a mirror knows of, and how far its journal goes. */
interface MirrorPast {
  marker?: Marker;
  reach: JournalExtent;
}

interface MirrorsFile {
  /** Where the data directory was, so that a copy of it does not take its mirrors. */
  directory?: string;
  /** Oldest first. */
  runs: Run[];
  places: KnownPlace[];
  /** A rebuild from a mirror has begun and not ended. */
  recovering?: boolean;
}

/** Says that the cold tier is in a bucket. Format 1 kept its runs here. */
interface BucketFile {
  url: string;
  established: boolean;
  runs?: string[];
  recovering?: boolean;
}

export class MirrorHistory {
  readonly run = crypto.randomUUID();
  /** The bucket that the cold tier is known to be in. */
  coldStore?: string;
  readonly #file: MirrorsFile;
  readonly #unended: Run[];
  /** Then any place may have been used, and any key. */
  readonly #isGarbled: boolean;
  readonly #writes = new TaskQueue();
  #startedAt: JournalExtent = { generation: 0, size: 0 };

  /** `directory` is the real path of `disk`. */
  constructor(private readonly disk: Disk, readonly directory: string) {
    const read = (name: string) => hasFile(disk, name) ? readJson(disk, name) ?? {} : undefined;
    const bucket = read(BUCKET_FILE) as Partial<BucketFile> | undefined;
    const file = read(MIRRORS_FILE) as Partial<MirrorsFile> | undefined;
    const isSound = Array.isArray(file?.runs) && Array.isArray(file.places);
    const runs = Array.isArray(bucket?.runs) ? bucket.runs.map((id) => ({ id })) : [];
    this.#file = isSound
      ? file as MirrorsFile
      : { runs, places: [], recovering: bucket?.recovering };
    this.#isGarbled = file !== undefined && !isSound;
    this.#unended = this.#file.runs.filter(({ until }) => !until);
    if (bucket && bucket.established !== false) this.coldStore = bucket.url ?? "a bucket";
  }

  get isRecovering(): boolean {
    return this.#file.recovering === true;
  }

  /** A new key would not open what an earlier one has sealed. */
  get mayMakeKey(): boolean {
    return !this.#isGarbled && !this.coldStore &&
      !this.#file.places.some(({ isSealed }) => isSealed);
  }

  /** Nothing for a place that has never had a marker. */
  placeAt(url: string): KnownPlace | undefined {
    const known = this.#file.places.find((place) => place.url === url);
    return known ?? (this.#isGarbled ? { url, isSealed: false } : undefined);
  }

  /** Call it before the first record of this run is written. */
  async endLastRun({ generation, size }: JournalExtent): Promise<void> {
    const until = this.#startedAt = { generation, size };
    const changed = this.#unended.filter((run) => !run.until || isBehind(until, run.until));
    for (const run of changed) run.until = until;
    if (changed.length > 0) {
      await this.#save().catch((error) => isDiskFull(error) || Promise.reject(error));
    }
  }

  /** `reach` is how far the mirror's journal goes, and `sent` the most that this run has sent there. */
  standingOf(marker: Marker | undefined, reach: JournalExtent, sent?: JournalExtent): Standing {
    const { directory = marker?.directory, runs } = this.#file;
    const ours = new Map(runs.map(({ id, until = this.#startedAt }) => [id, until]));
    ours.set(this.run, sent ?? this.#startedAt);
    const theirs = runsOf(marker);
    // The two have the same journal up to where the first of them left their last common run.
    const common = theirs.findLast(({ id }) => ours.has(id));
    // With its marker gone, it may have what this run has sent.
    const known = !marker && sent && isBehind(this.#startedAt, sent) ? sent : this.#startedAt;
    const limits = common ? [ours.get(common.id)!, common.until ?? reach] : [known];
    if (limits.some((limit) => isBehind(limit, reach))) return "behind";
    return marker && common?.id === marker.run && directory === this.directory ? "ours" : "other";
  }

  /** Comes before the marker that names this run, and gives what goes into that. */
  async beginWriting(disk: string, previous?: string): Promise<Pick<Marker, "runs" | "places">> {
    const file = this.#file;
    if (file.runs.at(-1)?.id !== this.run) file.runs.push({ id: this.run });
    for (const run of file.runs) {
      const others = run.disks?.filter((each) => each !== disk) ?? [];
      run.disks = [this.run, previous].includes(run.id) ? [...others, disk] : others;
    }
    file.runs = file.runs.filter(({ disks }, at) =>
      disks!.length > 0 || at >= file.runs.length - RECENT_RUNS
    );
    file.directory = this.directory;
    await this.#save();
    return this.shared();
  }

  shared(): Pick<Marker, "runs" | "places"> {
    return structuredClone({ runs: this.#file.runs, places: this.#file.places });
  }

  /** Comes after the first marker of a place. From then on, the place must have one. */
  async addPlace(place: KnownPlace, isColdStore: boolean): Promise<void> {
    const { places } = this.#file;
    const known = places.find(({ url }) => url === place.url);
    if (!known || (place.isSealed && !known.isSealed)) {
      this.#file.places = [...places.filter((each) => each !== known), place];
      await this.#save();
    }
    if (!isColdStore || this.coldStore === place.url) return;
    const bucket: BucketFile = { url: place.url, established: true };
    await this.#writes.run(() =>
      writeWithSpare(this.disk, BUCKET_FILE, `${JSON.stringify(bucket)}\n`)
    );
    this.coldStore = place.url;
  }

  /** For a rebuild: from now on, what these mirrors hold counts as this directory's past. */
  adopt(mirrors: MirrorPast[]): Promise<void> {
    const runs = new Map(this.#file.runs.map((run) => [run.id, run]));
    for (const { marker, reach } of mirrors) {
      for (const run of runsOf(marker)) {
        const [until, known] = [run.until ?? reach, runs.get(run.id)];
        if (!known?.until || isBehind(known.until, until)) {
          runs.set(run.id, { ...known, ...run, until });
        }
      }
      const isNew = ({ url }: KnownPlace): boolean =>
        !this.#file.places.some((each) => each.url === url);
      this.#file.places.push(...marker?.places?.filter(isNew) ?? []);
    }
    Object.assign(this.#file, { runs: [...runs.values()], directory: this.directory });
    return this.#save();
  }

  setRecovering(recovering: boolean): Promise<void> {
    this.#file.recovering = recovering || undefined;
    return this.#save();
  }

  /** For work on the spare copies of its files. */
  whileUnchanged(work: () => Promise<void>): Promise<void> {
    return this.#writes.run(work);
  }

  #save(): Promise<void> {
    return this.#writes.run(() =>
      writeWithSpare(this.disk, MIRRORS_FILE, `${JSON.stringify(this.#file)}\n`)
    );
  }
}

function runsOf(marker: Marker | undefined): Run[] {
  return marker ? marker.runs ?? [{ id: marker.run }] : [];
}

/** Whether each of two mirrors has records that the other's server never had. */
export function haveDiverged(one: MirrorPast, other: MirrorPast): boolean {
  const others = new Map(runsOf(other.marker).map(({ id, until = other.reach }) => [id, until]));
  const common = runsOf(one.marker).findLast(({ id }) => others.has(id));
  // Without a marker nothing shows it.
  if (!common) return one.marker !== undefined && other.marker !== undefined;
  const ends = [common.until ?? one.reach, others.get(common.id)!];
  return [one, other].every(({ reach }) => ends.some((end) => isBehind(end, reach)));
}
