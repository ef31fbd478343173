// Which files wait, which are on their way, and which were refused.
import { discard, Refusal, send } from "./upload_transfer.js";

/** A browser opens six connections to a server, and the page needs some of them. */
const AT_ONCE = 3;

/** @typedef {import("./upload_transfer.js").Transfer} Transfer */

export class UploadQueue {
  /** By path, in order, with those on their way first. @type {Map<string, Transfer>} */
  pending = new Map();
  /** @type {Map<Transfer, AbortController>} */
  running = new Map();
  /** The reasons, by path. @type {Map<string, { words: string, transfer?: Transfer }>} */
  refused = new Map();
  stored = { files: 0, bytes: 0 };
  isPaused = false;
  /** What paused the queue, unless the viewer did. @type {Refusal | undefined} */
  blocker;
  #onStored;

  /** @param {() => void} onStored */
  constructor(onStored) {
    this.#onStored = onStored;
  }

  /** @param {Transfer} transfer Takes the place of an earlier one with its path. */
  add(transfer) {
    const earlier = this.pending.get(transfer.path);
    if (earlier) this.running.get(earlier)?.abort();
    transfer.unfinished ??= earlier?.unfinished;
    this.refused.delete(transfer.path);
    this.pending.set(transfer.path, transfer);
    this.#fill();
  }

  /** @param {Refusal} [blocker] */
  pause(blocker) {
    this.isPaused = true;
    this.blocker = blocker;
    for (const controller of this.running.values()) controller.abort();
  }

  goOn() {
    this.isPaused = false;
    this.blocker = undefined;
    this.#fill();
  }

  /** @param {Transfer} transfer */
  cancel(transfer) {
    if (this.pending.get(transfer.path) !== transfer) return;
    this.pending.delete(transfer.path);
    this.running.get(transfer)?.abort();
    discard(transfer.unfinished);
    if (this.pending.size === 0) this.goOn();
  }

  retryRefused() {
    for (const { transfer } of this.refused.values()) if (transfer) this.add(transfer);
    this.goOn();
  }

  #fill() {
    if (this.isPaused) return;
    for (const transfer of this.pending.values()) {
      if (this.running.size >= AT_ONCE) return;
      if (!this.running.has(transfer)) this.#run(transfer);
    }
  }

  /** @param {Transfer} transfer */
  async #run(transfer) {
    const controller = new AbortController();
    this.running.set(transfer, controller);
    try {
      await send(transfer, controller.signal);
      this.pending.delete(transfer.path);
      this.stored.files++;
      this.stored.bytes += transfer.file.size;
      this.#onStored();
    } catch (error) {
      if (!controller.signal.aborted) this.#fail(transfer, error);
    }
    transfer.isRetrying = false;
    this.running.delete(transfer);
    this.#fill();
  }

  /** @param {Transfer} transfer @param {unknown} error */
  #fail(transfer, error) {
    // A full disk or a lost session would refuse every file that waits, one by one.
    if (error instanceof Refusal && error.kind !== "file") return this.pause(error);
    this.pending.delete(transfer.path);
    const words = error instanceof Error ? error.message : String(error);
    this.refused.set(transfer.path, { words, transfer });
  }
}
