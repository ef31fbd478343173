/** Compresses one block for each message. The runtime's asynchronous zstd would block its thread. */
import { type BlockData, compressInPlace } from "../formats/block.ts";

const port = self as unknown as MessagePort;

port.onmessage = ({ data }: MessageEvent<BlockData>) => {
  port.postMessage(compressInPlace(data), [data.memory]);
};
