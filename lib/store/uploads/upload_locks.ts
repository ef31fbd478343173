interface Holder {
  released: Promise<void>;
  onWanted?: () => void;
}

/** Lets one task at a time work on an upload. A wait has no limit: a large commit takes minutes. */
export class UploadLocks {
  readonly #holders = new Map<string, Holder>();

  isTaken(id: string): boolean {
    return this.#holders.has(id);
  }

  /** `onWanted` is called when another task starts to wait. */
  async take(ids: string[], onWanted?: () => void): Promise<Disposable> {
    const taken = new DisposableStack();
    // In one order for everybody, so that two tasks never wait for each other.
    for (const id of [...new Set(ids)].sort()) {
      for (let holder; (holder = this.#holders.get(id));) {
        holder.onWanted?.();
        await holder.released;
      }
      const { promise, resolve } = Promise.withResolvers<void>();
      this.#holders.set(id, { released: promise, onWanted });
      taken.defer(() => {
        this.#holders.delete(id);
        resolve();
      });
    }
    return taken;
  }
}
