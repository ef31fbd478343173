/** Fills a server from `serveInProcess`, and reads its pages. */
import assert from "node:assert/strict";

const ENTITIES = { amp: "&", lt: "<", gt: ">", quot: '"', "#39": "'" };

export function unescaped(html: string): string {
  return html.replace(/&(amp|lt|gt|quot|#39);/g, (_, entity) => ENTITIES[entity]);
}

/** What a person reads. */
export function wordsOn(html: string): string {
  return unescaped(html.replace(/<[^>]*>/g, " ").replace(/\s+/g, " "));
}

export function rowsOn(html: string): { href: string; name: string }[] {
  return [...html.matchAll(/<td class="name \w+"><a href="([^"]*)"><bdi>([^<]*)</g)]
    .map(([, href, name]) => ({ href: unescaped(href), name: unescaped(name) }));
}

export async function page(server, url: string): Promise<string> {
  const { status, text } = await server.admin(url);
  assert.equal(status, 200, `${url}: ${text}`);
  return text;
}

/** The names on a page and on all that follow it. */
export async function allNames(server, url: string): Promise<string[]> {
  const html = await page(server, url);
  const next = /rel="next" href="(.*?)"/.exec(html)?.[1];
  const rest = next ? await allNames(server, unescaped(next)) : [];
  return [...rowsOn(html).map(({ name }) => name), ...rest];
}

export async function call(server, path: string, body: object) {
  const { status, text, json } = await server.post(path, body);
  assert.equal(status, 200, text);
  return json;
}

export function change(path: string, kind = "file", more = {}): object {
  return { path, kind, mtime: 0, ...more };
}

export function commit(server, changes: object[]) {
  return call(server, "/commits", { changes });
}

/** Gives the new version. */
export async function upload(server, name: string, content: BlobPart, dir = ""): Promise<number> {
  const body = new FormData();
  body.append("file", new File([content], name));
  const url = `/upload?dir=${encodeURIComponent(dir)}`;
  return (await server.admin(url, { method: "POST", body })).json.files[0].version;
}

/** One whole pass over a folder. Gives the time of its restore point. */
export async function pass(server, path: string, changes: object[], more = {}): Promise<string> {
  const folder = { path, owner: "owner" };
  await call(server, "/passes/begin", { ...folder, host: "pc", source: "/home", ...more });
  await call(server, "/commits", { folder, changes });
  await call(server, "/passes/end", { ...folder, leftOutCount: 0, leftOut: [], ...more });
  const { json } = await server.admin(`/api/v1/points?path=${encodeURIComponent(path)}`);
  return json.points[0].time;
}
