/** How work is shown to the user. Only `cli/` prints, by implementing these. */

export interface Progress {
  /** Adds to the work that is known of. It may grow or shrink while the work goes on. */
  expect(files: number, bytes: number): void;
  /** Adds to the work that is done. */
  advance(files: number, bytes: number): void;
  /** Shows a line that stays. */
  log(line: string): void;
}

export interface Reporter extends Pick<Progress, "log"> {
  /** The verb leads the line, as in "Restoring". */
  startProgress(verb: string): Progress & Disposable;
}
