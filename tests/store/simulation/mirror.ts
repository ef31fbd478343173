/** A mirror or cold store on a disk of its own, and what the server has said that it holds. */
import { LarderError } from "../../../lib/core/errors.ts";
import { GiB } from "../../../lib/core/limits.ts";
import { directoryBackend, unreadableObject } from "../../../lib/store/backends/backend.ts";
import type { Store } from "../../../lib/store/store.ts";
import { placeOf } from "../../support/memory_bucket.ts";
import type { Chance } from "./chance.ts";
import { crashingDisk } from "./crashing_disk.ts";
import type { Life } from "./life.ts";
import { CachedDirectory } from "./medium.ts";
import type { Subtree, Version } from "./model.ts";
import type { World } from "./operations.ts";

/** A stamp up to which the mirror had everything, and each path's versions at that time. */
export interface WholeState {
  stamp: number;
  versions: Map<string, Version[]>;
}

export class SimulatedMirror {
  readonly isColdStore: boolean;
  readonly graceMs: number;
  root = new CachedDirectory();
  isAway = false;
  /** It has been away at some time in this life of the server. */
  hasMoved = false;
  /** The highest stamp that the server has reported, since the mirror last lost something. */
  reported = 0;
  /** For going back to. */
  readonly wholeStates: WholeState[] = [];
  /** What the server must do before its word counts again. */
  #awaits?: "round" | "verify";
  #hasRot = false;
  #wasRuined = false;
  #hasEverLost = false;
  #harms = 0;
  #earlier?: CachedDirectory;
  readonly #encrypts: boolean;

  constructor(private readonly chance: Chance, private readonly trace: (line: string) => void) {
    this.isColdStore = chance.percent(25);
    this.graceMs = chance.pick([0, 0, 1e12]);
    this.#encrypts = this.isColdStore || chance.percent(30);
    trace(this.isColdStore ? "with a cold store" : `with a mirror and a grace of ${this.graceMs}`);
  }

  get isTrusted(): boolean {
    return this.#awaits === undefined;
  }

  /** After a power loss the catalog may list a pack that only the mirror still has, ruined. */
  explains(line: string): boolean {
    return /the mirror/.test(line) || (this.#wasRuined && /^The index of the cold pack/.test(line));
  }

  /** Its calls are steps of the server's life, fail as those do, and may take long. */
  placeFor(life: Life, root = this.root) {
    const disk = directoryBackend(crashingDisk(root, life, () => 100 * GiB, "mirror"));
    const lag = life.chance.pick([0, 0, 1, 8]);
    const call = async (work, whileAway) => {
      for (let turns = lag; turns > 0; turns--) await life.chance.delay();
      life.requireAlive();
      if (this.isAway && root === this.root) return whileAway();
      return await work().catch((error) => {
        throw life.crashed || error instanceof LarderError ? error : failure(error.message);
      });
    };
    const refuse = () => Promise.reject(failure("simulated ENOENT"));
    const backend = {
      // Unlike the data directory's, a mirror's listing removes and syncs nothing.
      list: () => call(() => Promise.resolve(sizesIn(root)), () => new Map()),
      put: (name, bytes) => call(() => disk.put(name, bytes), refuse),
      remove: (name) => call(() => disk.remove(name), refuse),
      get: (name, at, length) =>
        call(() => disk.get(name, at, length), () => Promise.reject(unreadableObject(name))),
    };
    const { isColdStore } = this;
    const kind = isColdStore ? "bucket" : "directory";
    const make = () => call(() => disk.list(), refuse);
    return placeOf(backend, {
      url: "the mirror",
      kind,
      isColdStore,
      encrypts: this.#encrypts,
      make,
    });
  }

  /** Takes the server's word. */
  observe(store: Store, { db, subtrees }: World): void {
    const { namesUntil, wholeUntil } = store.mirrors.replicators[0];
    if (!this.isTrusted || wholeUntil <= this.reported) return;
    // Until it has seen the mirror, it says what it remembers. A power loss can bring back more.
    if (this.#hasEverLost && namesUntil === undefined) return;
    this.reported = wholeUntil;
    const versions = keptVersions(subtrees);
    // A moment without any version need not keep a label of its own when the clock is corrected.
    const hasVersions = versions.values().some((history) => history.length > 0);
    if (hasVersions && wholeUntil === db!.value("SELECT time FROM position")) {
      this.wholeStates.push({ stamp: wholeUntil, versions });
    }
  }

  /** A damaged catalog may have called it whole too early. */
  awaitRound(): void {
    this.#harms++;
    this.#awaits ??= "round";
  }

  /** Runs a round or a verify. One that began after the last harm makes the server's word count. */
  async after(kind: "round" | "verify", work: () => Promise<unknown>): Promise<void> {
    const [harms, wasAway] = [this.#harms, this.isAway];
    await work();
    if (harms !== this.#harms || wasAway || this.isAway) return;
    if (kind === "verify") this.#hasRot = false;
    if (kind === "verify" || this.#awaits === "round") this.#awaits = undefined;
  }

  unplugOrPlug(): void {
    // One fault at a time: a disk that comes and goes makes the server write good objects again.
    if (!this.isAway && (this.isColdStore || this.reported === 0 || this.#hasRot)) return;
    this.#harms++;
    this.hasMoved = true;
    this.isAway = !this.isAway;
    this.trace(this.isAway ? "the mirror is unplugged" : "the mirror is back");
  }

  /** Between two lives, after a power loss, when nothing is unsynced. */
  harm(): void {
    const { chance } = this;
    const { names } = this.root.names.get("cold") ?? new CachedDirectory();
    const objects = [...names.keys()].filter((name) => names.has(`${name}.parity`)).sort();
    const harm = chance.pick([
      "copy",
      "copy",
      "roll back",
      "roll back",
      "rot",
      "rot",
      "ruin",
      "lose",
      "",
      "",
    ]);
    if (harm === "copy" && this.reported > 0 && !this.#hasRot) this.#earlier = this.root.copy();
    const name = objects.length > 0 && chance.pick(objects);
    if (!name || this.#hasRot || !objects.some((each) => each.startsWith("state.json"))) return;
    const file = names.get(name);
    const at = chance.below(file.bytes.length);
    if (harm === "rot") {
      const bit = 1 << chance.below(8);
      file.rot((bytes) => chance.percent(50) ? bytes.fill(0, at, at + 4096) : bytes[at] ^= bit);
      this.#hasRot = true;
      return this.trace("the mirror rots");
    }
    // It has the only copy.
    if (this.isColdStore) return;
    if (harm === "roll back" && this.#earlier) {
      this.root = this.#earlier.copy();
      this.#lose("round", "the mirror is rolled back");
    } else if (harm === "ruin" || harm === "lose") {
      const folder = this.root.names.get("cold");
      for (const each of harm === "lose" ? [name, `${name}.parity`] : [`${name}.parity`]) {
        folder.change([each]);
      }
      folder.beginSync()(true);
      if (harm === "ruin") file.rot((bytes) => bytes.fill(0x55, at));
      this.#wasRuined ||= harm === "ruin";
      this.#hasRot = true;
      this.#lose(
        harm === "ruin" ? "verify" : "round",
        `the mirror loses ${harm === "ruin" ? "a part of " : ""}an object`,
      );
    }
  }

  #lose(awaits: "round" | "verify", line: string): void {
    this.#awaits = this.#awaits === "verify" ? "verify" : awaits;
    this.reported = this.wholeStates.length = 0;
    this.#hasEverLost = true;
    this.trace(line);
  }
}

function failure(cause: string): LarderError {
  return new LarderError("mirror", `Cannot use the mirror: ${cause}.`, "Mend it.");
}

function sizesIn(root: CachedDirectory): Map<string, number> {
  const files = [...root.names.get("cold")?.names ?? []].filter(([name]) => !name.endsWith(".tmp"));
  return new Map(files.map(([name, { bytes }]) => [name, bytes.length]));
}

export function keptVersions(subtrees: Subtree[]): Map<string, Version[]> {
  const all = subtrees.flatMap(({ histories }) => [...histories]);
  return new Map(all.map(([path, history]) => [path, history.filter(({ gone }) => !gone)]));
}

function copy(store: Store, { mirror }: World): Promise<void> {
  return mirror!.after("round", () => store.mirrors.copy());
}

async function coolAndCopy(store: Store, world: World): Promise<void> {
  store.housekeeper.hurry();
  await store.housekeeper.runRound();
  await copy(store, world);
}

function copyNames(store: Store): Promise<void> {
  return store.mirrors.flush();
}

function fetch(store: Store): Promise<void> {
  return store.mirrors.fetch();
}

function unplugOrPlug(_store: Store, { mirror }: World): void {
  mirror!.unplugOrPlug();
}

export const MIRRORING = [
  copy,
  copy,
  coolAndCopy,
  coolAndCopy,
  coolAndCopy,
  copyNames,
  copyNames,
  fetch,
  unplugOrPlug,
];
