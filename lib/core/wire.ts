/** What client and server tell each other about the link between them. See docs/api.md. */

/** A random id, by which the client can ask how far a request has come. */
export const REQUEST_ID_HEADER = "larder-request";
/** Bytes a second that reach the client. The server compresses its answer if that pays. */
export const LINK_RATE_HEADER = "larder-link-rate";
/** Bytes a second at which the server is to send a batch. */
export const LIMIT_RATE_HEADER = "larder-limit-rate";
/** In an answer: the milliseconds that the server worked, which say nothing about the link. */
export const WORK_HEADER = "larder-work-ms";

export interface RequestProgress {
  /** "unknown" is a request that has not arrived, or has been answered. */
  state: "receiving" | "working" | "unknown";
  /** Bytes of its body so far. */
  received: number;
}
