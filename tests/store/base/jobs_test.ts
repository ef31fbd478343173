import assert from "node:assert/strict";
import { Jobs } from "../../../lib/store/base/jobs.ts";

function runner() {
  const logged = [];
  const log = (line) => logged.push(line);
  return { logged, jobs: new Jobs({ now: Date.now, log, stopped: new AbortController().signal }) };
}

Deno.test("a job that fails is tried again, and that is logged once", async () => {
  const { jobs, logged } = runner();
  const done = Promise.withResolvers();
  let runs = 0;
  jobs.add({
    name: "Sweeping",
    firstRun: () => 0,
    retryMs: 1,
    run() {
      if (++runs < 4) return Promise.reject(new Error("no broom"));
      done.resolve();
      return Promise.resolve(Infinity);
    },
  });
  jobs.start();
  await done.promise;
  await jobs[Symbol.asyncDispose]();
  assert.deepEqual(logged, [
    "Sweeping failed, and will be tried again: no broom",
    "Sweeping works again.",
  ]);
});

Deno.test("news during a run gives one more run, and closing waits for it", async () => {
  const { jobs } = runner();
  const began = [Promise.withResolvers(), Promise.withResolvers()];
  const mayEnd = [Promise.withResolvers(), Promise.withResolvers()];
  const events = [];
  let runs = 0;
  const job = jobs.add({
    name: "Sweeping",
    firstRun: () => 0,
    retryMs: 1,
    async run() {
      const n = runs++;
      events.push(`begin ${n}`);
      began[n].resolve();
      await mayEnd[n].promise;
      events.push(`end ${n}`);
      return Infinity;
    },
  });
  jobs.start();
  await began[0].promise;
  job.runBy(0);
  job.runBy(0);
  mayEnd[0].resolve();
  await began[1].promise;
  const closed = jobs[Symbol.asyncDispose]().then(() => events.push("closed"));
  setTimeout(mayEnd[1].resolve);
  await closed;
  assert.deepEqual(events, ["begin 0", "end 0", "begin 1", "end 1", "closed"]);
});
