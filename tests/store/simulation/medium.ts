/** Files and directories in memory, each as the system's cache shows it and as the disk holds it. */
import type { Chance } from "./chance.ts";

/** Far smaller than a real page, so that small records tear as large ones would. */
const PAGE = 128;

function resized(bytes: Uint8Array, size: number): Uint8Array {
  const copy = new Uint8Array(size);
  copy.set(bytes.subarray(0, size));
  return copy;
}

export class CachedFile {
  /** Replaced by each change, so that a running sync keeps what it began with. */
  bytes: Uint8Array = new Uint8Array();
  /** Whether the last change was a truncation. */
  onlyShrinks = false;
  #durable: Uint8Array = new Uint8Array();
  /** Each unsynced page, with the number of the change that last touched it. */
  readonly #dirty = new Map<number, number>();
  #changes = 0;

  write(bytes: Uint8Array, at: number): void {
    this.bytes = resized(this.bytes, Math.max(this.bytes.length, at + bytes.length));
    this.bytes.set(bytes, at);
    this.#touch(at, at + bytes.length);
    this.onlyShrinks = false;
  }

  truncate(size: number): void {
    this.#touch(Math.min(size, this.bytes.length), Math.max(size, this.bytes.length));
    this.bytes = resized(this.bytes, size);
    this.onlyShrinks = true;
  }

  /** Gives the end of a sync, which covers only what was written before its beginning. */
  beginSync(chance: Chance): (works: boolean) => void {
    const { bytes } = this;
    const pages = [...this.#dirty];
    return (works) => {
      const written = pages.map(([page]) => page).filter(() => works || chance.percent(70));
      this.#store(bytes, written, works || chance.percent(50) ? bytes.length : undefined);
      // As on Linux, pages count as clean even if they could not be written.
      for (const [page, change] of pages) {
        if (this.#dirty.get(page) === change) this.#dirty.delete(page);
      }
    };
  }

  losePower(chance: Chance): void {
    const sizes = [this.#durable.length, this.bytes.length];
    const between = Math.min(...sizes) + chance.below(Math.abs(sizes[0] - sizes[1]) + 1);
    const share = chance.pick([0, 50, 90, 100]);
    const written = [...this.#dirty.keys()].filter(() => chance.percent(share));
    this.#store(this.bytes, written, chance.pick([...sizes, between]));
    this.bytes = this.#durable;
    this.#dirty.clear();
  }

  /** As it now reads, and durable. */
  copy(): CachedFile {
    const copy = new CachedFile();
    copy.#durable = this.bytes.slice();
    copy.bytes = this.bytes.slice();
    return copy;
  }

  /** Changes synced bytes, as a failing disk does. */
  rot(change: (bytes: Uint8Array) => void): void {
    this.#durable = this.bytes = this.#durable.slice();
    change(this.bytes);
    this.bytes = this.bytes.slice();
  }

  #touch(from: number, to: number): void {
    this.#changes++;
    for (let page = Math.floor(from / PAGE); page * PAGE < to; page++) {
      this.#dirty.set(page, this.#changes);
    }
  }

  #store(bytes: Uint8Array, pages: number[], size = this.#durable.length): void {
    this.#durable = resized(this.#durable, size);
    for (const page of pages) {
      const target = this.#durable.subarray(page * PAGE, (page + 1) * PAGE).fill(0);
      target.set(bytes.subarray(page * PAGE, page * PAGE + target.length));
    }
  }
}

type Node = CachedFile | CachedDirectory;
/** Happens whole or not at all. A name without a node is removed. */
type NameChange = [name: string, node?: Node][];

function apply(names: Map<string, Node>, change: NameChange): void {
  for (const [name, node] of change) {
    if (node) names.set(name, node);
    else names.delete(name);
  }
}

export class CachedDirectory {
  names = new Map<string, Node>();
  readonly #durable = new Map<string, Node>();
  readonly #unsynced = new Set<NameChange>();

  change(...change: NameChange): void {
    apply(this.names, change);
    this.#unsynced.add(change);
  }

  copy(): CachedDirectory {
    const copy = new CachedDirectory();
    for (const [name, node] of this.names) copy.change([name, node.copy()]);
    copy.beginSync()(true);
    return copy;
  }

  /** Whether there are unsynced changes, and all of them are removals. */
  get onlyShrinks(): boolean {
    return this.#unsynced.size > 0 && [...this.#unsynced].flat().every(([, node]) => !node);
  }

  beginSync(): (works: boolean) => void {
    const changes = [...this.#unsynced];
    return (works) => {
      for (const change of works ? changes : []) {
        if (this.#unsynced.delete(change)) apply(this.#durable, change);
      }
    };
  }

  losePower(chance: Chance): void {
    for (const change of this.#unsynced) if (chance.percent(50)) apply(this.#durable, change);
    this.#unsynced.clear();
    this.names = new Map(this.#durable);
    for (const node of this.names.values()) node.losePower(chance);
  }
}
