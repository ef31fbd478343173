// Shows the queue, and what is left from earlier visits. Names only ever become text nodes.
import { recallAll } from "./upload_memory.js";
import { discard } from "./upload_transfer.js";

const BASE = document.documentElement.dataset.base;
/** Rows for thousands of files would make the page slow. */
const PENDING_ROWS = 5;
const REFUSED_ROWS = 20;

/**
 * @typedef {import("./upload_queue.js").UploadQueue} UploadQueue
 * @typedef {{ path: string, status: string, tone?: string, share?: number, href?: string,
 *   action?: { label: string, run(): void } }} Row
 */

/** @param {string} name */
export function part(name) {
  return /** @type {HTMLElement} */ (document.getElementById(`upload-${name}`));
}

/** @param {number} bytes */
function size(bytes) {
  if (bytes < 1024) return `${bytes} B`;
  const power = Math.min(Math.floor(Math.log2(bytes) / 10), 5);
  return `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB`;
}

/** @param {number} count */
const files = (count) => `${count.toLocaleString("en")} ${count === 1 ? "file" : "files"}`;

/**
 * A screen reader would repeat text that is written again.
 * @param {Element} element @param {string} text
 */
function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** @param {Element} item @param {Row} row */
function fillRow(item, { path, status, tone = "", share, href, action }) {
  const [name, words, link, bar, button] = /** @type {HTMLElement[]} */ (
    ["bdi", "small span", "a", "progress", "button"].map((each) => item.querySelector(each))
  );
  item.className = tone;
  say(name, path);
  say(words, status);
  link.hidden = !href;
  link.setAttribute("href", href ?? "");
  bar.hidden = share === undefined;
  bar.setAttribute("value", String(share ?? 0));
  bar.ariaLabel = path;
  button.hidden = !action;
  say(button, action?.label ?? "");
  button.ariaLabel = `${action?.label} ${path}`;
  button.onclick = () => action?.run();
}

/**
 * A row keeps its element, and so the focus, for as long as it is shown.
 * @param {HTMLElement} list @param {Map<string, Row>} rows
 */
function showRows(list, rows) {
  const { content } = /** @type {HTMLTemplateElement} */ (part("row"));
  const items = new Map([...list.querySelectorAll("li")].map((li) => [li.dataset.key ?? "", li]));
  for (const [key, item] of items) if (!rows.has(key)) item.remove();
  for (const [key, row] of rows) {
    const item = items.get(key) ??
      list.appendChild(/** @type {HTMLLIElement} */ (content.children[0].cloneNode(true)));
    item.dataset.key = key;
    fillRow(item, row);
  }
  list.hidden = rows.size === 0;
}

export class UploadPanel {
  refusedRows = REFUSED_ROWS;
  #queue;
  #directory;
  /** Read once: what is remembered later is in the queue. */
  #earlier = new Set(recallAll());

  /** @param {UploadQueue} queue @param {string} directory */
  constructor(queue, directory) {
    this.#queue = queue;
    this.#directory = directory;
  }

  /** @param {string} path Chosen again, and so no longer left from an earlier visit. */
  taken(path) {
    for (const each of this.#earlier) {
      if (each.directory === this.#directory && each.path === path) this.#earlier.delete(each);
    }
  }

  /** @param {boolean} isReading Whether a dropped folder is still being read. */
  show(isReading) {
    const { pending, refused, stored, isPaused, blocker } = this.#queue;
    const isBusy = isReading || pending.size > 0;
    const hadFocus = part("panel").contains(document.activeElement);
    let [sent, total] = [stored.bytes, stored.bytes];
    for (const each of pending.values()) {
      sent += each.sent;
      total += each.file.size;
    }
    const left = refused.size > 0 ? `${files(refused.size)} not uploaded.` : "";
    const done = stored.files > 0 ? `${files(stored.files)} uploaded.` : "";
    say(part("status"), isBusy ? isPaused ? "Paused" : "Uploading" : `${done} ${left}`.trim());
    const count = `${stored.files.toLocaleString("en")} of ${files(stored.files + pending.size)}`;
    say(part("count"), isBusy ? `${count}, ${size(sent)} of ${size(total)}. ${left}` : "");
    part("total").setAttribute("value", String(total && sent / total));
    say(part("pause"), isPaused ? "Go on" : "Pause");
    say(part("blocker"), blocker?.message ?? "");
    for (const name of ["total", "pause", "cancel"]) part(name).hidden = !isBusy;
    part("sign-in").hidden = blocker?.kind !== "signed-out";
    part("retry").hidden = isBusy || ![...refused.values()].some((each) => each.transfer);
    part("more").hidden = refused.size <= this.refusedRows;
    showRows(part("pending"), this.#pendingRows());
    showRows(part("refused"), this.#refusedRows());
    showRows(part("earlier"), this.#earlierRows());
    const isEmpty = !isBusy && !done && !left && this.#earlier.size === 0;
    part("panel").classList.toggle("card", !isEmpty);
    const isFocusLost = document.activeElement?.matches("body, [hidden]");
    if (hadFocus && isFocusLost) part("files").focus({ preventScroll: true });
  }

  #pendingRows() {
    const queue = this.#queue;
    /** @type {Map<string, Row>} */
    const rows = new Map();
    for (const transfer of queue.pending.values()) {
      if (rows.size === PENDING_ROWS) break;
      const { path, sent, file, isRetrying } = transfer;
      const amount = `${size(sent)} of ${size(file.size)}`;
      rows.set(path, {
        path,
        status: isRetrying ? `${amount}. The server does not answer. Trying again…` : amount,
        share: file.size && sent / file.size,
        action: { label: "Cancel", run: () => queue.cancel(transfer) },
      });
    }
    return rows;
  }

  #refusedRows() {
    /** @type {Map<string, Row>} */
    const rows = new Map();
    for (const [path, { words }] of this.#queue.refused) {
      if (rows.size >= this.refusedRows) break;
      rows.set(path, { path, status: words, tone: "bad" });
    }
    return rows;
  }

  #earlierRows() {
    /** @type {Map<string, Row>} */
    const rows = new Map();
    for (const unfinished of this.#earlier) {
      const { path, directory, url } = unfinished;
      const isHere = directory === this.#directory;
      const what = path.includes("/") ? "folder" : "file";
      const run = () => {
        this.#earlier.delete(unfinished);
        discard(unfinished);
      };
      rows.set(url, {
        path,
        tone: "warn",
        status: isHere
          ? `Unfinished. Choose or drop the same ${what} again to go on where it stopped.`
          : "Unfinished in another directory.",
        href: isHere ? undefined : `${BASE}/list/${directory}`,
        action: { label: "Discard", run },
      });
    }
    return rows;
  }
}
