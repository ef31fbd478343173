/** How the parts of the store tell each other things. */

import { MAX_NAMED_PATHS } from "../../core/limits.ts";

/** Something that happens, and all who want to hear of it. Listeners are called at once. */
export class Emitter<Value = void> {
  readonly #listeners = new Set<(value: Value) => void>();

  get hasListeners(): boolean {
    return this.#listeners.size > 0;
  }

  listen(listener: (value: Value) => void): Disposable {
    this.#listeners.add(listener);
    return { [Symbol.dispose]: () => void this.#listeners.delete(listener) };
  }

  emit(value: Value): void {
    for (const listener of this.#listeners) listener(value);
  }
}

/** Counts who still needs a thing, so that housekeeping leaves it alone. */
export class Holds<Key> {
  readonly #held = new Map<Key, { count: number; waiting?: (() => void)[] }>();

  take(key: Key): Disposable {
    const hold = this.#held.get(key) ?? { count: 0 };
    this.#held.set(key, hold);
    hold.count++;
    let released = false;
    return {
      [Symbol.dispose]: () => {
        if (released) return;
        released = true;
        if (--hold.count > 0) return;
        this.#held.delete(key);
        hold.waiting?.forEach((wake) => wake());
      },
    };
  }

  has(key: Key): boolean {
    return this.#held.has(key);
  }

  /** Waits until nobody holds it. */
  whenUnheld(key: Key): Promise<void> {
    const hold = this.#held.get(key);
    return new Promise((resolve) => hold ? (hold.waiting ??= []).push(resolve) : resolve());
  }
}

/** What has been repaired. Each line goes to the log at once, and into the next verify's report. */
export class Repairs {
  #untold: string[] = [];

  constructor(private readonly log: (line: string) => void) {}

  report(line: string): void {
    this.log(line);
    if (this.#untold.length < MAX_NAMED_PATHS) this.#untold.push(line);
  }

  /** The lines since the last call. */
  take(): string[] {
    return this.#untold.splice(0);
  }
}
