/** One client's connection, carried byte for byte to the HTTP server on loopback. */
import { connect, type Socket } from "node:net";
import type { Peer } from "../route.ts";
import { pour } from "./flow.ts";

export const INNER_HOST = "127.0.0.1";

export class Tunnel {
  /** Settles when all that the HTTP server sent has been passed on, or never can be. */
  readonly flushed: Promise<void>;
  readonly #deadline: NodeJS.Timeout;
  #requests = 0;

  /** `open` holds this tunnel, by the port that the HTTP server sees, for as long as it has it. */
  constructor(
    readonly peer: Peer,
    outer: Socket,
    { innerPort, stallMs }: { innerPort: number; stallMs: number },
    open: Map<number, Tunnel>,
  ) {
    const inner = connect({ host: INNER_HOST, port: innerPort, noDelay: true });
    let port = 0;
    const forget = (): void => void (open.get(port) === this && open.delete(port));

    this.#deadline = setTimeout(() => {
      if (this.#requests > 0 || outer.writableLength > 0) this.#deadline.refresh();
      else outer.destroy();
    }, stallMs);
    this.flushed = new Promise((resolve) => outer.once("finish", resolve).once("close", resolve));

    inner.once("connect", () => {
      port = inner.localPort!;
      open.set(port, this);
    });
    pour(outer, inner);
    pour(inner, outer);
    inner.on("data", () => this.#deadline.refresh());
    inner.once("end", forget).on("error", forget).once("close", () => {
      forget();
      // Closing on unread bytes sends a reset, which could overtake the refusal of an upload.
      outer.end();
    });
    outer.once("close", () => {
      clearTimeout(this.#deadline);
      forget();
      inner.destroy();
    });
  }

  /** Holds off the deadline until a request has been answered. */
  keepOpenUntil(completed: Promise<void>): void {
    this.#requests++;
    const done = (): void => {
      this.#requests--;
      this.#deadline.refresh();
    };
    completed.then(done, done);
  }
}
