/** A bucket in memory, and test stores that keep their cold tier in it. */
import { LarderError } from "../../lib/core/errors.ts";
import { encryptedByKeyFile } from "../../lib/server/bucket/key_file.ts";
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
      this.gets.push(length);
      return this.objects.get(name).slice(at, at + length);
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

export function bucketFor(t, memory) {
  const backend = sealed(memory, KEY, t.repairs);
  return { url: "s3://b/p", backend, directory: t.data, scrubBytesPerDay: Infinity };
}

export async function storeWithBucket(memory, t) {
  t ??= await TestStore.open();
  t.options.bucket = bucketFor(t, memory);
  await t.reopen();
  return t;
}

export function settingsFor(directory, memory, keyFile, now = () => LATER) {
  const connect = (runtime, mayMake) => encryptedByKeyFile(memory, keyFile, mayMake, runtime);
  const coldStore = { url: "s3://b/p", scrubBytesPerDay: Infinity, connect };
  return { directory, coldAfter: 1e9, log() {}, salvage: false, coldStore, now };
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
