/**
 * How one command talks to a client that is running: through files in the state directory, which only
 * their user can reach, and which work wherever that directory does.
 *
 * Each client has a directory there, `client-…`. A question is a file in it, which the client takes away.
 * The answers are lines that it appends to another. Each side holds a lock for as long as it lives,
 * so the other notices even a kill.
 */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { causeOf, LarderError } from "../../../core/errors.ts";
import { MINUTE } from "../../../core/limits.ts";
import { quoted } from "../../../core/text.ts";
import { isLocked, waitForLock } from "../../../system/file_lock.ts";
import { pauseOrAbort } from "../../fs/abort.ts";
import { namesIn, statOrNothing } from "../../fs/stat.ts";
import { onTick } from "../watch/ticks.ts";

const POLL_MS = 40;
/** A directory that is newer may be that of a client which has yet to take its lock. */
const STALE_MS = MINUTE;

export interface Asker<Answer> {
  send(answer: Answer): void;
  isWaiting(): boolean;
}

function removeQuietly(path: string): void {
  try {
    Deno.removeSync(path, { recursive: true });
  } catch { /* It is gone already, or the next client tidies it up. */ }
}

/** Gives nothing if the state directory has no room for it, which must not stop a backup. */
export function openMailbox<Question, Answer>(
  stateDirectory: string,
  take: (question: Question, asker: Asker<Answer>) => void,
): Disposable | undefined {
  const directory = join(stateDirectory, `client-${crypto.randomUUID()}`);
  using cleanup = new DisposableStack();
  runningClients(stateDirectory);
  cleanup.defer(() => removeQuietly(directory));
  try {
    Deno.mkdirSync(directory, { recursive: true, mode: 0o700 });
    cleanup.use(waitForLock(join(directory, "lock")));
  } catch {
    return undefined;
  }
  cleanup.use(onTick(() => {
    for (const name of namesIn(directory).filter((each) => each.endsWith(".question"))) {
      const base = join(directory, name.replace(/\.question$/, ""));
      const [question, asker] = [takeQuestion<Question>(base), askerAt<Answer>(base)];
      if (question !== undefined && asker.isWaiting()) take(question, asker);
    }
  }));
  return cleanup.move();
}

function takeQuestion<Question>(base: string): Question | undefined {
  try {
    return JSON.parse(Deno.readTextFileSync(`${base}.question`));
  } catch {
    return undefined;
  } finally {
    removeQuietly(`${base}.question`);
  }
}

function askerAt<Answer>(base: string): Asker<Answer> {
  return {
    isWaiting: () => isLocked(`${base}.lock`),
    send(answer) {
      try {
        const line = `${JSON.stringify(answer)}\n`;
        Deno.writeTextFileSync(`${base}.answers`, line, { append: true, create: false });
      } catch {
        // That tells the asker not to wait for more.
        removeQuietly(`${base}.answers`);
      }
    },
  };
}

/** Their mailboxes. It also removes those that killed clients have left. */
export function runningClients(stateDirectory: string): string[] {
  const names = namesIn(stateDirectory).filter((name) => /^client-[\da-f-]{36}$/.test(name));
  return names.map((name) => join(stateDirectory, name)).filter((directory) => {
    if (isLocked(join(directory, "lock"))) return true;
    const age = Date.now() - (statOrNothing(directory)?.mtime?.getTime() ?? 0);
    if (Math.abs(age) > STALE_MS) removeQuietly(directory);
    return false;
  });
}

/** One question and its answers. The client sees the asker waiting until this is disposed. */
export class Conversation<Question, Answer> implements Disposable {
  readonly #base: string;
  readonly #cleanup: DisposableStack;

  constructor(private readonly mailbox: string, question: Question) {
    const base = this.#base = join(mailbox, crypto.randomUUID());
    using cleanup = new DisposableStack();
    for (const ending of ["lock", "answers", "draft", "question"]) {
      cleanup.defer(() => removeQuietly(`${base}.${ending}`));
    }
    try {
      cleanup.use(waitForLock(`${base}.lock`));
      Deno.writeTextFileSync(`${base}.answers`, "");
      Deno.writeTextFileSync(`${base}.draft`, JSON.stringify(question));
      Deno.renameSync(`${base}.draft`, `${base}.question`);
    } catch (error) {
      // A client that has just ended gives no answer, like one that ends later.
      if (existsSync(mailbox)) {
        throw new LarderError(
          "local-file",
          `Cannot ask the running client, through ${quoted(mailbox)}: ${causeOf(error)}.`,
          "Free some space on that disk.",
        );
      }
    }
    this.#cleanup = cleanup.move();
  }

  /** They end when the client does. Throws if it has not even taken the question in time. */
  async *answers(takenWithinMs: number, signal: AbortSignal): AsyncGenerator<Answer> {
    const until = performance.now() + takenWithinMs;
    for (let given = 0;; await pauseOrAbort(POLL_MS, signal)) {
      const isOver = !existsSync(`${this.#base}.answers`) || !isLocked(join(this.mailbox, "lock"));
      const lines = this.#lines();
      while (given < lines.length) yield JSON.parse(lines[given++]);
      if (isOver) return;
      if (performance.now() > until && existsSync(`${this.#base}.question`)) {
        throw new LarderError(
          "locked",
          "A client is running on this computer, but does not answer.",
          "It may be suspended, or stuck on a disk. Resume it or stop it.",
        );
      }
    }
  }

  #lines(): string[] {
    try {
      return Deno.readTextFileSync(`${this.#base}.answers`).split("\n").slice(0, -1);
    } catch {
      return [];
    }
  }

  [Symbol.dispose](): void {
    this.#cleanup.dispose();
  }
}
