import type { Sample } from "../processes.ts";

/** Whatever a row of the table is about. */
export interface Peer {
  name: string;
  /** Its version, and how it is set up. */
  describe(): Promise<string>;
}

/** Where a server listens, and the words that put each side's command on its side of a link. */
export interface Network {
  host: string;
  server: string[];
  client: string[];
}

export const LOOPBACK: Network = { host: "127.0.0.1", server: [], client: [] };

/** A backup program under measurement. */
export interface Tool extends Peer {
  /** Makes an empty repository, with every cache inside the given folder. This is not timed. */
  open(folder: string, network?: Network): Promise<Repository>;
}

export interface Repository extends AsyncDisposable {
  backUp(source: string): Promise<Sample>;
  /** Puts the contents of the last backup into an empty folder. */
  restore(target: string): Promise<Sample>;
}
