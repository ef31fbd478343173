import type { Sample } from "../processes.ts";

/** A backup program under measurement. */
export interface Tool {
  name: string;
  /** Its version, and how it is set up. */
  describe(): Promise<string>;
  /** Makes an empty repository, with every cache inside the given folder. This is not timed. */
  open(folder: string): Promise<Repository>;
}

export interface Repository extends AsyncDisposable {
  backUp(source: string): Promise<Sample>;
  /** Puts the contents of the last backup into an empty folder. */
  restore(target: string): Promise<Sample>;
}
