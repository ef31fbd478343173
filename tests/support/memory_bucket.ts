/** A bucket in memory, and test stores that keep their cold tier in it. */
import { LarderError } from "../../lib/core/errors.ts";
import { keySource } from "../../lib/server/mirrors/key_file.ts";
import { unreadableObject } from "../../lib/store/backends/backend.ts";
import { encrypted } from "../../lib/store/backends/encrypted.ts";
import { withParity } from "../../lib/store/backends/with_parity.ts";
import { Repairs } from "../../lib/store/base/coordination.ts";
import { rebuildStore } from "../../lib/store/open.ts";
import { seededBytes } from "./scratch.ts";
import { START, TestStore } from "./store.ts";

export const KEY = seededBytes("key", 32);

/** After all that a test has done by then. */
const LATER = START + 86_400_000;

export class MemoryBucket {
  objects = new Map();
  gets = [];
  down = false;

  #reach(work) {
    if (this.down) return Promise.reject(new LarderError("unavailable", "It is down.", "Wait."));
    return Promise.resolve().then(work);
  }
  list = () => this.#reach(() => new Map([...this.objects].map(([name, o]) => [name, o.length])));
  put = (name, bytes) => this.#reach(() => void this.objects.set(name, new Uint8Array(bytes)));
  remove = (name) => this.#reach(() => void this.objects.delete(name));
  get = (name, at, length) =>
    this.#reach(() => {
      if (!this.objects.has(name)) throw unreadableObject(name);
      const bytes = this.objects.get(name).slice(at, at + length);
      this.gets.push(bytes.length);
      return bytes;
    });

  named(part) {
    return [...this.objects.keys()].filter((name) =>
      name.includes(part) && !name.endsWith(".parity")
    );
  }
}

/** A bucket as the server wraps it. */
export function sealed(bucket, key = KEY, repairs = new Repairs(() => {})) {
  return encrypted(withParity(bucket, repairs), key);
}

/** A cold store, unless `more` makes it something else. */
export function placeOf(backend, more = {}) {
  const key = () => Promise.resolve({ bytes: KEY, protect: () => Promise.resolve() });
  return { url: "s3://b/p", kind: "bucket", isColdStore: true, backend, key, ...more };
}

export async function storeWithPlaces(places, t) {
  t ??= await TestStore.open();
  Object.assign(t.options, { places, directory: t.data });
  await t.reopen();
  return t;
}

export function storeWithBucket(memory, t) {
  return storeWithPlaces([placeOf(memory)], t);
}

export function settingsFor(directory, memory, keyFile, now = () => LATER) {
  const connect = (runtime) => [placeOf(memory, { key: keySource(keyFile, runtime) })];
  return { directory, coldAfter: 1e9, log() {}, salvage: false, connect, now };
}

/** A test store on a data directory that was rebuilt from nothing but the bucket. */
export async function afterLostDisk(memory) {
  const t = new TestStore();
  const keyFile = t.scratch.write("key", KEY.toHex());
  t.findings = await rebuildStore(settingsFor(t.data, memory, keyFile));
  t.time = LATER;
  t.options = {};
  return await storeWithBucket(memory, t);
}
