import { printable } from "../core/text.ts";
import { formatLocalTime, withLocalTimes } from "../core/times.ts";

/** Lines wait this long for company, so that a busy server makes few writes. */
const FLUSH_MS = 100;
/** Characters kept of one line. A request can carry far more than is worth reading. */
const MAX_LINE_LENGTH = 2000;

/** The server's log: each line stamped with the time and escaped. Disposing writes what waits. */
export class Log implements Disposable {
  readonly #write: (text: string) => void;
  #waiting = "";
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(write: (text: string) => void) {
    this.#write = write;
  }

  readonly line = (text: string): void => {
    this.#waiting += `${formatLocalTime(Date.now())} ${
      printable(withLocalTimes(text.slice(0, MAX_LINE_LENGTH)))
    }\n`;
    this.#timer ??= setTimeout(() => this.flush(), FLUSH_MS);
  };

  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#waiting) this.#write(this.#waiting);
    this.#waiting = "";
  }

  [Symbol.dispose](): void {
    this.flush();
  }
}
