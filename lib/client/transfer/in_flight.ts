import { MiB } from "../../core/limits.ts";

/** What is in flight is what a kill can cost. Four of these stay well under 32 MiB. */
const BYTES_PER_CONNECTION = 6 * MiB;

/** Whether one more batch may set out. A batch of any size may travel alone. */
export function hasRoomInFlight(
  inFlight: { bytes: number }[],
  bytes: number,
  connections: number,
): boolean {
  const total = inFlight.reduce((sum, batch) => sum + batch.bytes, bytes);
  return inFlight.length === 0 || total <= connections * BYTES_PER_CONNECTION;
}
