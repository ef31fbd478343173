/** A fixed number of slots, shared fairly among callers, with a short queue before them. */
import { LarderError } from "../../core/errors.ts";

export interface SlotLimits {
  /** What takes a slot, as it reads after the number. */
  what: string;
  total: number;
  perCaller: number;
  waiting: number;
  waitingPerCaller: number;
  waitMs: number;
}

interface Waiter {
  caller: string;
  admit(): void;
}

export class Slots {
  /** The caller of each slot that is taken. */
  readonly #holders: string[] = [];
  readonly #queue = new Set<Waiter>();

  constructor(private readonly limits: SlotLimits) {}

  /** Throws `unavailable` if no slot comes free in time. Disposing twice is harmless. */
  async take(caller: string): Promise<Disposable> {
    const { waiting, waitingPerCaller, waitMs } = this.limits;
    if (this.#hasRoomFor(caller)) return this.#occupy(caller);
    const own = [...this.#queue].filter((each) => each.caller === caller).length;
    if (this.#queue.size >= waiting || own >= waitingPerCaller) throw this.#busy();
    const { promise, resolve, reject } = Promise.withResolvers<Disposable>();
    const waiter = { caller, admit: () => resolve(this.#occupy(caller)) };
    const timer = setTimeout(() => this.#queue.delete(waiter) && reject(this.#busy()), waitMs);
    this.#queue.add(waiter);
    return await promise.finally(() => clearTimeout(timer));
  }

  #heldBy(caller: string): number {
    return this.#holders.filter((each) => each === caller).length;
  }

  #hasRoomFor(caller: string): boolean {
    return this.#holders.length < this.limits.total && this.#heldBy(caller) < this.limits.perCaller;
  }

  #occupy(caller: string): Disposable {
    this.#holders.push(caller);
    const slot = new DisposableStack();
    slot.defer(() => {
      this.#holders.splice(this.#holders.indexOf(caller), 1);
      this.#admitNext();
    });
    return slot;
  }

  /** The caller that holds least goes first, and among equals the one that has waited longest. */
  #admitNext(): void {
    const [next] = [...this.#queue].filter(({ caller }) => this.#hasRoomFor(caller))
      .sort((a, b) => this.#heldBy(a.caller) - this.#heldBy(b.caller));
    if (this.#queue.delete(next)) next.admit();
  }

  #busy(): LarderError {
    const { what, total, perCaller } = this.limits;
    return new LarderError(
      "unavailable",
      `The server is at its limit of ${total} ${what} at once, or ${perCaller} for one token.`,
      "Try again in a moment, or use fewer connections.",
    );
  }
}
