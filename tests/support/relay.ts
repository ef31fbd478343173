import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import type { Address } from "./processes.ts";

/** Stands between a client and a server and counts the bytes. Give it to a client as its server. */
export class Relay implements AsyncDisposable {
  readonly token?: string;
  /** From clients to the server. */
  sent = 0;
  /** From the server to clients. */
  received = 0;
  readonly #target: URL;
  readonly #sockets = new Set<Socket>();
  readonly #listener = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const { hostname: host, port } = this.#target;
    const server = connect({ host, port: Number(port), allowHalfOpen: true, noDelay: true });
    this.#forward(client, server, "sent");
    this.#forward(server, client, "received");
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

  #forward(from: Socket, to: Socket, counter: "sent" | "received"): void {
    this.#sockets.add(from);
    from.on("data", (bytes) => this[counter] += bytes.length);
    from.on("error", () => to.destroy());
    from.on("close", () => this.#sockets.delete(from));
    from.pipe(to);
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
