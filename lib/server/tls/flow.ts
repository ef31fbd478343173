/** Moves bytes between sockets in bounded memory, which the runtime's own plumbing does not. */
import type { Socket } from "node:net";
import { Duplex } from "node:stream";

/** Like `pipe`, but frees each piece once it is written, and drops what `to` can no longer take. */
export function pour(from: Socket, to: Socket): void {
  from.on("data", (piece: Uint8Array) => {
    if (to.writable && !to.write(piece, () => free(piece))) from.pause();
  }).once("end", () => to.end()).resume();
  to.on("drain", () => from.resume()).once("close", () => from.resume());
}

/**
 * A socket as a plain stream. Given the socket itself, node:tls goes on reading from it while it is
 * paused, and so holds a whole upload in memory. Through this, pausing the socket stops it.
 */
export function asStream(socket: Socket): Duplex {
  const stream = new Duplex({
    read() {},
    write: (piece: Uint8Array, _encoding, done) =>
      socket.write(piece, (error) => {
        free(piece);
        done(error);
      }),
    final: (done) => socket.end(done),
    destroy(error, done) {
      socket.destroy();
      done(error);
    },
  });
  socket.on("data", (piece: Uint8Array) => {
    stream.push(piece);
    if (stream.readableLength === 0) free(piece);
  });
  socket.once("end", () => stream.push(null)).once("close", () => stream.destroy());
  return stream.on("error", () => socket.destroy());
}

/** The garbage collector lets hundreds of megabytes of these pile up. */
function free({ buffer, byteLength }: Uint8Array): void {
  // A piece that is part of a pool shares its memory with others.
  if (buffer instanceof ArrayBuffer && byteLength > 0 && byteLength === buffer.byteLength) {
    buffer.transfer(0);
  }
}
