import { SECOND } from "../core/limits.ts";

/** A worker holds tens of megabytes, so none stays when there is no work. */
const IDLE_MS = 3 * SECOND;

/** Does plain tasks on other threads. Memory in `transfer` changes hands, and is not copied. */
export interface Workers<Task, Result> extends Disposable {
  /** How many tasks it is worth giving it at once. */
  readonly lanes: number;
  run(task: Task, transfer: ArrayBuffer[]): Promise<Result>;
}

/** Up to `most` workers, with one core left free. The script answers each message with one. */
export function workersOf<Task, Result>(script: URL, most: number): Workers<Task, Result> {
  const idle: Worker[] = [];
  let timer: ReturnType<typeof setTimeout> | undefined;
  const stopIdle = (): void => {
    clearTimeout(timer);
    for (const worker of idle.splice(0)) worker.terminate();
  };
  return {
    lanes: Math.max(1, Math.min(most, navigator.hardwareConcurrency - 1)),
    async run(task, transfer) {
      const worker = idle.pop() ?? new Worker(script, { type: "module" });
      const result = await new Promise<Result>((resolve, reject) => {
        worker.onmessage = ({ data }) => resolve(data);
        worker.onerror = (event) => {
          event.preventDefault();
          worker.terminate();
          reject(new Error(`A worker failed: ${event.message}`));
        };
        worker.postMessage(task, transfer);
      });
      idle.push(worker);
      clearTimeout(timer);
      timer = setTimeout(stopIdle, IDLE_MS);
      return result;
    },
    [Symbol.dispose]: stopIdle,
  };
}
