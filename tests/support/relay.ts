import type { Buffer } from "node:buffer";
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import type { Address, Running } from "./processes.ts";
import { seededBytes } from "./scratch.ts";

export type Direction = "sent" | "received";

/** One connection through the relay. Once stalled, it stays open and passes nothing either way. */
export class Link {
  isStalled = false;
  /** Called in place of passing on the next bytes from the server. */
  onAnswer?: (link: Link) => void;

  constructor(private readonly sockets: Socket[]) {}

  stall(): void {
    this.isStalled = true;
    for (const socket of this.sockets) socket.pause();
  }

  cut(): void {
    for (const socket of this.sockets) socket.destroy();
  }
}

/**
 * Stands between a client and a server, counts the bytes, and stalls or cuts connections when told
 * to. Give it to a client as its server.
 */
export class Relay implements AsyncDisposable {
  readonly token?: string;
  /** From clients to the server. */
  sent = 0;
  /** From the server to clients. */
  received = 0;
  /** What `misbehave` has done so far. */
  readonly faults: string[] = [];
  readonly #target: URL;
  readonly #sockets = new Set<Socket>();
  #trap?: { direction: Direction; left: number; sprung(link: Link): void };
  #doomed?: { request: string; answered(link: Link): void };
  readonly #listener = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const { hostname: host, port } = this.#target;
    const server = connect({ host, port: Number(port), allowHalfOpen: true, noDelay: true });
    const link = new Link([client, server]);
    this.#forward(link, client, server, "sent");
    this.#forward(link, server, client, "received");
  });

  static async before(server: Address): Promise<Relay> {
    const relay = new Relay(server);
    await once(relay.#listener.listen(0, "127.0.0.1"), "listening");
    return relay;
  }

  private constructor(server: Address) {
    this.#target = new URL(server.url);
    this.token = server.token;
  }

  get url(): string {
    return `${this.#target.protocol}//127.0.0.1:${(this.#listener.address() as AddressInfo).port}`;
  }

  #forward(link: Link, from: Socket, to: Socket, direction: Direction): void {
    this.#sockets.add(from);
    from.on("data", (bytes: Buffer) => {
      const passing = bytes.subarray(0, this.#admit(link, bytes, direction));
      this[direction] += passing.length;
      if (!to.write(passing)) from.pause();
    });
    to.on("drain", () => link.isStalled || from.resume());
    from.on("end", () => link.isStalled || to.end());
    from.on("error", () => link.isStalled || to.destroy());
    from.on("close", () => this.#sockets.delete(from));
  }

  /** How many of these bytes may pass. The link is stalled behind them if a fault is due. */
  #admit(link: Link, bytes: Buffer, direction: Direction): number {
    if (link.isStalled) return 0;
    if (direction === "sent" && this.#doomed && bytes.includes(this.#doomed.request)) {
      link.onAnswer = this.#doomed.answered;
      this.#doomed = undefined;
    } else if (direction === "received" && link.onAnswer) {
      link.stall();
      link.onAnswer(link);
      return 0;
    }
    const trap = this.#trap;
    if (trap?.direction !== direction || (trap.left -= bytes.length) >= 0) return bytes.length;
    this.#trap = undefined;
    link.stall();
    trap.sprung(link);
    return bytes.length + trap.left;
  }

  /** Lets this many more bytes pass in all, then stalls the connection that brings the next. */
  stallAfter(direction: Direction, bytes: number): Promise<Link> {
    return new Promise((sprung) => this.#trap = { direction, left: bytes, sprung });
  }

  /** Lets the next request that holds this text pass whole, and stalls when its answer comes. */
  stallAnswerTo(request: string): Promise<Link> {
    return new Promise((answered) => this.#doomed = { request, answered });
  }

  /**
   * Cuts once and stalls once in each direction, at seeded points in a transfer of `size` bytes
   * that flow in the direction `bulk`. The other direction is struck inside a short message.
   */
  async misbehave(seed: string, bulk: Direction, size: number): Promise<void> {
    const dice = new Uint32Array(seededBytes(seed, 16).buffer);
    const other = bulk === "sent" ? "received" : "sent";
    // In this order each is sure to strike: the retries that follow give the last two their bytes.
    const plan = [["cut", bulk], ["stall", bulk], ["stall", other], ["cut", other]] as const;
    for (const [turn, [fault, direction]] of plan.entries()) {
      // Never in the first exchange: a client does not wait for a server that has never answered.
      const bytes = direction === bulk ? size / 8 + dice[turn] % (size / 4) : dice[turn] % 100;
      const link = await this.stallAfter(direction, Math.floor(bytes));
      if (fault === "cut") link.cut();
      this.faults.push(`${fault} ${direction}`);
    }
  }

  /** Breaks every open connection. New ones are still accepted. */
  cut(): void {
    for (const socket of this.#sockets) socket.destroy();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.cut();
    await once(this.#listener.close(), "close");
  }
}

/** Waits for a fault to strike, and fails if the program ends first. */
export function struck(fault: Promise<Link>, program: Running): Promise<Link> {
  const ended = program.finished().then(({ code, stderr }) => {
    throw new Error(`The program ended with status ${code} before the fault struck.\n${stderr}`);
  });
  return Promise.race([fault, ended]);
}
