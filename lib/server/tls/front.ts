/**
 * The public socket of an HTTPS server. Deno.serve can neither ask for a client certificate nor
 * change its own, so TLS ends here and the bytes go on to a Deno.serve on loopback. Requests then
 * behave the same with and without TLS.
 */
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import tls from "node:tls";
import { MINUTE } from "../../core/limits.ts";
import type { Peer } from "../route.ts";
import type { Credentials } from "./credentials.ts";
import { INNER_HOST, Tunnel } from "./tunnel.ts";

/** For a handshake, and then for each request's headers. A slow link needs a few seconds. */
export const PATIENCE_MS = MINUTE;

/** Each costs three file descriptors and its buffers. A client opens fewer than ten. */
const MAX_CONNECTIONS = 2048;

/** The first byte of a TLS connection. No HTTP method starts with it. */
const HANDSHAKE_RECORD = 0x16;

export class Front implements Disposable {
  readonly #server = createServer({ noDelay: true }, (socket) => this.#accept(socket));
  readonly #sockets = new Set<Socket>();
  readonly #byInnerPort = new Map<number, Tunnel>();
  readonly #unflushed = new Set<Promise<void>>();
  #handshaker?: tls.Server;

  constructor(
    private readonly options: { innerPort: number; patienceMs: number },
  ) {
    this.#server.maxConnections = MAX_CONNECTIONS;
  }

  /** Gives the port. */
  async listen(host: string, port: number): Promise<number> {
    await once(this.#server.listen(port, host), "listening");
    // A failed accept, as when descriptors run out, costs that one connection.
    this.#server.on("error", () => {});
    return (this.#server.address() as AddressInfo).port;
  }

  /** Call it before `listen`, and at each renewal. Open connections go on as they began. */
  renew({ chain, key, clientCa }: Credentials): void {
    const demand = clientCa ? { ca: clientCa, requestCert: true, rejectUnauthorized: true } : {};
    const handshakeTimeout = this.options.patienceMs;
    const options = { cert: chain, key, ALPNProtocols: ["http/1.1"], handshakeTimeout, ...demand };
    this.#handshaker = tls.createServer(options, (socket) => {
      this.#track(socket);
      if (clientCa === undefined) this.#carry(socket, { isTls: true });
      else if (!socket.authorized) socket.destroy();
      else this.#carry(socket, { isTls: true, certificateName: commonNameOf(socket) });
    }).on("tlsClientError", (_error, socket) => socket.destroy());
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
    const silence = setTimeout(() => socket.destroy(), this.options.patienceMs);
    socket.once("close", () => clearTimeout(silence)).once("readable", () => {
      clearTimeout(silence);
      const first: Uint8Array | null = socket.read();
      if (first === null) return socket.destroy();
      socket.unshift(first);
      if (first[0] === HANDSHAKE_RECORD) this.#handshaker?.emit("connection", socket);
      else this.#carry(socket, { isTls: false });
    });
  }

  #track(socket: Socket): void {
    this.#sockets.add(socket);
    socket.on("error", () => socket.destroy()).once("close", () => this.#sockets.delete(socket));
  }

  #carry(socket: Socket, peer: Omit<Peer, "address">): void {
    const address = socket.remoteAddress?.replace(/^::ffff:(?=.*\.)/, "");
    if (address === undefined) return void socket.destroy();
    const { flushed } = new Tunnel({ ...peer, address }, socket, this.options, this.#byInnerPort);
    this.#unflushed.add(flushed);
    flushed.then(() => this.#unflushed.delete(flushed));
  }
}

/** A certificate with several common names gets none. */
function commonNameOf(socket: tls.TLSSocket): string | undefined {
  const name: unknown = socket.getPeerCertificate()?.subject?.CN;
  return typeof name === "string" ? name : undefined;
}
