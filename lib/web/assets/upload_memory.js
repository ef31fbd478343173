// What this browser remembers of unfinished uploads, so that they can go on after a reload.

const PREFIX = `larder-upload ${document.documentElement.dataset.base} `;
/** Read from each end of a file, to notice a change that kept its size and time. */
const SAMPLE_BYTES = 16 * 1024;

/**
 * Where a file goes. `directory` is encoded as in a URL, and `path` is plain text below it.
 * @typedef {{ directory: string, path: string }} Place
 * @typedef {Place & { url: string, fingerprint: string, expires: number }} Unfinished
 */

/** @param {Place} place */
const keyOf = ({ directory, path }) => PREFIX + JSON.stringify([directory, path]);

/**
 * Storage may be full or switched off. Uploads then work, but start over after a reload.
 * @template Value
 * @param {() => Value} action
 */
function ifStorageWorks(action) {
  try {
    return action();
  } catch {
    return undefined;
  }
}

/** @param {string} key @returns {Unfinished | undefined} */
function read(key) {
  return ifStorageWorks(() => {
    const unfinished = JSON.parse(localStorage.getItem(key) ?? "{}");
    if (unfinished.expires > Date.now()) return unfinished;
    localStorage.removeItem(key);
  });
}

/** @param {Place} place */
export function recall(place) {
  return read(keyOf(place));
}

export function recallAll() {
  const keys = ifStorageWorks(() => Object.keys(localStorage)) ?? [];
  return keys.filter((key) => key.startsWith(PREFIX)).sort().flatMap((key) => read(key) ?? []);
}

/** @param {Unfinished} unfinished */
export function remember(unfinished) {
  ifStorageWorks(() => localStorage.setItem(keyOf(unfinished), JSON.stringify(unfinished)));
}

/** @param {Place} place */
export function forget(place) {
  ifStorageWorks(() => localStorage.removeItem(keyOf(place)));
}

/**
 * Fails if the file cannot be read, which browsers also say of one changed since it was chosen.
 * @param {File} file
 */
export async function fingerprintOf(file) {
  // FNV-1a, because a page over plain HTTP has no `crypto.subtle`.
  let hash = 0x811c9dc5;
  for (const end of [file.slice(0, SAMPLE_BYTES), file.slice(-SAMPLE_BYTES)]) {
    for (const byte of new Uint8Array(await end.arrayBuffer())) {
      hash = Math.imul(hash ^ byte, 0x01000193);
    }
  }
  return `${file.size} ${file.lastModified} ${hash}`;
}
