/** Compresses one block for each message. The runtime's asynchronous zstd would block its thread. */
import { compressInPlace, type Job } from "./codec.ts";

const port = self as unknown as MessagePort;

port.onmessage = ({ data }: MessageEvent<Job>) => {
  port.postMessage(compressInPlace(data), [data.memory]);
};
