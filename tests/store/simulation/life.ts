import type { Chance } from "./chance.ts";

/** One run of the server, from its start to its crash. It decides where things go wrong. */
export class Life {
  starting = true;
  crashed = false;
  /** The share of writes and syncs that fail, in percent. */
  failing = 0;
  /** Crashes at the step of this name, or when so many steps have been taken. */
  crashAt: string | number = Infinity;

  constructor(
    readonly chance: Chance,
    readonly trace: (line: string) => void,
    /** A kind of sync that reports success and does nothing. */
    private readonly ignored?: string,
  ) {}

  /** Keeps the work that a crashed store still has under way from touching anything. */
  requireAlive(): void {
    if (this.crashed) throw new Error("The process has crashed.");
  }

  /** Comes before each change of the disk. */
  step(name: string): void {
    this.requireAlive();
    this.crashed = typeof this.crashAt === "number" ? this.crashAt-- <= 0 : this.crashAt === name;
    this.trace(this.crashed ? `  crash at: ${name}` : `  ${name}`);
    this.requireAlive();
  }

  fails(): boolean {
    const fails = this.chance.percent(this.failing);
    if (fails) this.trace("  (fails)");
    return fails;
  }

  ignores(sync: string): boolean {
    return this.ignored === (this.starting ? `${sync} at a start` : sync);
  }
}
