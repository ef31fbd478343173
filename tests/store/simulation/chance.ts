/** Every choice of a simulation, from one seed. */
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { setImmediate } from "node:timers/promises";

export class Chance {
  #pool = Buffer.alloc(0);
  #at = 0;
  #refills = 0;

  constructor(private readonly seed: number) {}

  below(limit: number): number {
    if (this.#at === this.#pool.length) {
      const stream = createHash("shake128", { outputLength: 4096 });
      this.#pool = stream.update(`${this.seed} ${this.#refills++}`).digest();
      this.#at = 0;
    }
    return this.#pool.readUInt32BE((this.#at += 4) - 4) % limit;
  }

  percent(share: number): boolean {
    return this.below(100) < share;
  }

  pick<Item>(items: Item[]): Item {
    return items[this.below(items.length)];
  }

  /** Lets other tasks overtake this one. Immediates run in order, so the seed decides which. */
  async delay(): Promise<void> {
    for (let turns = this.pick([0, 1, 1, 2, 3, 12]); turns > 0; turns--) await setImmediate();
  }
}
