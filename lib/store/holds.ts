/** Counts who still needs a thing, so that housekeeping leaves it alone. */
export class Holds<Key> {
  readonly #counts = new Map<Key, number>();

  take(key: Key): Disposable {
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1);
    let held = true;
    return {
      [Symbol.dispose]: () => {
        if (!held) return;
        held = false;
        const count = this.#counts.get(key)! - 1;
        if (count > 0) this.#counts.set(key, count);
        else this.#counts.delete(key);
      },
    };
  }

  has(key: Key): boolean {
    return this.#counts.has(key);
  }
}
