// Takes over the upload form: files and folders, chosen or dropped, go into a queue.
import { refresh } from "./live.js";
import { part, UploadPanel } from "./upload_panel.js";
import { UploadQueue } from "./upload_queue.js";

/** Progress is drawn on a clock, so its cost does not grow with the number of files. */
const DRAW_MS = 200;

const form = /** @type {HTMLFormElement} */ (document.getElementById("upload"));
const directory = form.dataset.directory ?? "";
const queue = new UploadQueue(() => queue.pending.size === 0 && refresh());
const panel = new UploadPanel(queue, directory);
/** The drops whose folders are still being read. @type {Set<AbortController>} */
const readings = new Set();
/** @type {ReturnType<typeof setTimeout> | undefined} */
let timer;

const isBusy = () => readings.size > 0 || queue.pending.size > 0;

function draw() {
  clearTimeout(timer);
  panel.show(readings.size > 0);
  if (isBusy()) timer = setTimeout(draw, DRAW_MS);
}

function beginBatch() {
  if (!isBusy()) queue.stored = { files: 0, bytes: 0 };
  queue.goOn();
}

/** @param {File} file @param {string} path */
function add(file, path) {
  panel.taken(path);
  queue.add({ file, directory, path, sent: 0 });
}

/** @param {FileSystemEntry} entry @param {string} path @param {AbortSignal} signal */
async function addEntry(entry, path, signal) {
  try {
    if (entry.isFile) {
      /** @type {File} */
      const file = await new Promise((resolve, reject) =>
        /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject)
      );
      if (!signal.aborted) add(file, path);
      return;
    }
    const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
    while (!signal.aborted) {
      /** A directory comes a hundred entries at a time. @type {FileSystemEntry[]} */
      const some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
      if (some.length === 0) return;
      for (const each of some) await addEntry(each, `${path}/${each.name}`, signal);
    }
  } catch {
    const words = "The browser cannot read it. Check its permissions, and drop it again.";
    queue.refused.set(path, { words });
  }
}

/** @param {DataTransfer} dropped */
async function addDropped(dropped) {
  // The items are gone after the first `await`.
  const items = [...dropped.items].map((item) => ({
    entry: item.webkitGetAsEntry(),
    file: item.getAsFile(),
  }));
  const reading = new AbortController();
  beginBatch();
  readings.add(reading);
  draw();
  for (const { entry, file } of items) {
    if (entry?.isDirectory) await addEntry(entry, entry.name, reading.signal);
    else if (file && !reading.signal.aborted) add(file, file.name);
  }
  readings.delete(reading);
  draw();
}

for (const name of ["files", "folder"]) {
  const input = /** @type {HTMLInputElement} */ (part(`${name}-input`));
  part(name).addEventListener("click", () => input.click());
  input.addEventListener("change", () => {
    beginBatch();
    for (const file of input.files ?? []) add(file, file.webkitRelativePath || file.name);
    // Or choosing the same file again would be no change.
    input.value = "";
    draw();
  });
}

part("pause").addEventListener("click", () => queue.isPaused ? queue.goOn() : queue.pause());
part("retry").addEventListener("click", () => queue.retryRefused());
part("more").addEventListener("click", () => panel.refusedRows *= 5);
part("cancel").addEventListener("click", () => {
  for (const reading of readings) reading.abort();
  for (const transfer of queue.pending.values()) queue.cancel(transfer);
});
part("panel").addEventListener("click", draw);

for (const type of /** @type {const} */ (["dragenter", "dragover", "dragleave", "drop"])) {
  document.addEventListener(type, (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    const isOver = type === "dragleave" ? event.relatedTarget !== null : type !== "drop";
    document.body.classList.toggle("dropping", isOver);
    if (type === "drop") addDropped(event.dataTransfer);
  });
}

addEventListener("beforeunload", (event) => {
  if (isBusy()) event.preventDefault();
});

for (const each of form.querySelectorAll("[data-plain], [data-scripted]")) {
  each.toggleAttribute("hidden", each.hasAttribute("data-plain"));
}
part("panel").hidden = false;
draw();
// Files that were chosen before this script came.
part("files-input").dispatchEvent(new Event("change"));
