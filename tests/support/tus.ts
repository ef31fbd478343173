/** tus by hand, against anything that answers requests. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";

export const TUS = { "tus-resumable": "1.0.0" };
export const BYTES = { "content-type": "application/offset+octet-stream" };

export function metadata(values) {
  const encode = ([key, value]) => `${key} ${Buffer.from(value).toString("base64")}`;
  return { "upload-metadata": Object.entries(values).map(encode).join(",") };
}

export function tusClient(request) {
  async function send(method, path, headers = {}, body = undefined) {
    const response = await request(path, { method, headers: { ...TUS, ...headers }, body });
    const text = await response.text();
    const { status, headers: answered } = response;
    const offset = Number(answered.get("upload-offset") ?? NaN);
    return { status, headers: answered, offset, json: text ? JSON.parse(text) : undefined };
  }
  async function created(headers, body = undefined) {
    const answer = await send("POST", "/tus/", headers, body);
    assert.equal(answer.status, 201, answer.json?.message);
    return answer.headers.get("location");
  }
  return {
    send,
    created,
    create: (filename, size) => created({ "upload-length": size, ...metadata({ filename }) }),
    part: (body, size = body.length) =>
      created({ "upload-concat": "partial", "upload-length": size, ...BYTES }, body),
    join: (filename, urls) =>
      send("POST", "/tus", {
        "upload-concat": `final;${urls.join(" ")}`,
        ...metadata({ filename }),
      }),
    patch: (url, offset, body, headers = {}) =>
      send("PATCH", url, { "upload-offset": offset, ...BYTES, ...headers }, body),
    head: (url) => send("HEAD", url),
  };
}

/** The bytes that wait in a data directory's `uploads`. */
export function stagedBytes(data) {
  return [...Deno.readDirSync(`${data}/uploads`)].filter(({ name }) => name.endsWith(".bytes"))
    .reduce((sum, { name }) => sum + Deno.statSync(`${data}/uploads/${name}`).size, 0);
}
