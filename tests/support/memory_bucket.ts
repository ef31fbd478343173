/** A bucket in memory, and test stores that keep their cold tier in it. */
import { LarderError } from "../../lib/core/errors.ts";
import { encryptedByKeyFile } from "../../lib/server/bucket/key_file.ts";
import { unreadableObject } from "../../lib/store/backends/backend.ts";
import { encrypted } from "../../lib/store/backends/encrypted.ts";
import { rebuildStore } from "../../lib/store/open.ts";
import { seededBytes } from "./scratch.ts";
import { TestStore } from "./store.ts";

export const KEY = seededBytes("key", 32);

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
    return [...this.objects.keys()].filter((name) => name.includes(part));
  }
}

export function bucketFor(t, memory) {
  const backend = encrypted(memory, KEY);
  return { url: "s3://b/p", backend, directory: t.data, scrubBytesPerDay: Infinity };
}

export async function storeWithBucket(memory, t) {
  t ??= await TestStore.open();
  t.options.bucket = bucketFor(t, memory);
  await t.reopen();
  return t;
}

export function settingsFor(directory, memory, keyFile) {
  const connect = (_stopped, mayMake) => encryptedByKeyFile(memory, keyFile, mayMake, () => {});
  const coldStore = { url: "s3://b/p", scrubBytesPerDay: Infinity, connect };
  return { directory, coldAfter: 1e9, log() {}, salvage: false, coldStore };
}

/** A test store on a data directory that was rebuilt from nothing but the bucket. */
export async function afterLostDisk(memory) {
  const t = new TestStore();
  const keyFile = t.scratch.write("key", KEY.toHex());
  t.findings = await rebuildStore(settingsFor(t.data, memory, keyFile));
  t.time = Date.now();
  t.options = {};
  return await storeWithBucket(memory, t);
}
