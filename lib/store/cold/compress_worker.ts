/** Compresses one block for each message. The runtime's asynchronous zstd would block its thread. */
import { compressBlock } from "./codec.ts";

export interface Job {
  memory: ArrayBuffer;
  length: number;
}

const port = self as unknown as MessagePort;

// The frame goes back in the memory that the block came in, so neither side allocates for it.
port.onmessage = ({ data: { memory, length } }: MessageEvent<Job>) => {
  const packed = compressBlock(new Uint8Array(memory, 0, length));
  if (packed) new Uint8Array(memory).set(packed);
  port.postMessage({ memory, length: packed?.length ?? length } satisfies Job, [memory]);
};
