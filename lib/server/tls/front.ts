/**
 * The public socket of an HTTPS server. Deno.serve can neither ask for a client certificate nor
 * change its own, so TLS ends here and the bytes go on to a Deno.serve on loopback. Requests then
 * behave the same with and without TLS.
 */
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import tls from "node:tls";
import type { Peer } from "../route.ts";
import type { Credentials } from "./credentials.ts";
import { asStream } from "./flow.ts";
import { INNER_HOST, Tunnel } from "./tunnel.ts";

/** The first byte of a TLS connection. No HTTP method starts with it. */
const HANDSHAKE_RECORD = 0x16;

export class Front implements Disposable {
  readonly #server = createServer({ noDelay: true }, (socket) => this.#accept(socket));
  readonly #sockets = new Set<Socket>();
  readonly #byInnerPort = new Map<number, Tunnel>();
  readonly #unflushed = new Set<Promise<void>>();

  /** `credentials` is asked at each handshake, so open connections outlive a renewal. */
  constructor(
    private readonly credentials: () => Credentials,
    private readonly options: { innerPort: number; stallMs: number; limit: number },
  ) {
    this.#server.maxConnections = options.limit;
  }

  /** Gives the port. */
  async listen(host: string, port: number): Promise<number> {
    await once(this.#server.listen(port, host), "listening");
    // A failed accept, as when descriptors run out, costs that one connection.
    this.#server.on("error", () => {});
    return (this.#server.address() as AddressInfo).port;
  }

  /** Undefined for a program that went straight to the loopback port. */
  tunnelFrom({ hostname, port }: Deno.NetAddr): Tunnel | undefined {
    return hostname === INNER_HOST ? this.#byInnerPort.get(port) : undefined;
  }

  /** For after the HTTP server has stopped: its last bytes may still be on their way out. */
  async flush(): Promise<void> {
    await Promise.all(this.#unflushed);
  }

  [Symbol.dispose](): void {
    this.#server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #accept(socket: Socket): void {
    this.#track(socket);
    const address = socket.remoteAddress?.replace(/^::ffff:(?=.*\.)/, "");
    if (address === undefined) return void socket.destroy();
    const deadline = setTimeout(() => socket.destroy(), this.options.stallMs);
    const carry = (outer: Socket, peer: Omit<Peer, "address">): void => {
      clearTimeout(deadline);
      const { flushed } = new Tunnel({ ...peer, address }, outer, this.options, this.#byInnerPort);
      this.#unflushed.add(flushed);
      flushed.then(() => this.#unflushed.delete(flushed));
    };
    socket.once("close", () => clearTimeout(deadline)).once("data", (first: Uint8Array) => {
      socket.pause().unshift(first);
      if (first[0] !== HANDSHAKE_RECORD) return carry(socket, { isTls: false });
      this.#shakeHands(socket, carry);
    });
  }

  #shakeHands(socket: Socket, carry: (outer: Socket, peer: Omit<Peer, "address">) => void): void {
    const { chain, key, clientCa } = this.credentials();
    const demand = clientCa ? { ca: clientCa, requestCert: true, rejectUnauthorized: true } : {};
    tls.createServer({ cert: chain, key, ALPNProtocols: ["http/1.1"], ...demand }, (secure) => {
      this.#track(secure);
      if (clientCa && !secure.authorized) return void secure.destroy();
      secure.on("pause", () => socket.pause()).on("resume", () => {
        if (!secure.isPaused()) socket.resume();
      });
      secure.once("close", () => socket.destroySoon());
      socket.once("close", () => secure.destroy());
      carry(secure, { isTls: true, certificateName: clientCa && commonNameOf(secure) });
    }).emit("connection", asStream(socket));
    socket.resume();
  }

  #track(socket: Socket): void {
    this.#sockets.add(socket);
    socket.on("error", () => socket.destroy()).once("close", () => this.#sockets.delete(socket));
  }
}

/** A certificate with several common names gets none. */
function commonNameOf(socket: tls.TLSSocket): string | undefined {
  const name: unknown = socket.getPeerCertificate()?.subject?.CN;
  return typeof name === "string" ? name : undefined;
}
