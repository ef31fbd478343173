/** A small S3 on loopback that follows AWS's documentation, and fails when told to. */
import { hash } from "node:crypto";

export const CREDENTIALS = { accessKeyId: "test-key", secretAccessKey: "test-secret" };

export function s3Error(status, code, more = "", headers = {}) {
  return new Response(`<Error><Code>${code}</Code>${more}</Error>`, { status, headers });
}

export class S3StandIn {
  /** Of the one bucket, `backups`, by key. */
  objects = new Map();
  requests = [];
  /** Each answers one request in place of the bucket, unless it gives nothing. */
  faults = [];
  /** While set, it answers every request. */
  outage;
  #server;
  url;
  env = {
    AWS_ACCESS_KEY_ID: CREDENTIALS.accessKeyId,
    AWS_SECRET_ACCESS_KEY: CREDENTIALS.secretAccessKey,
  };

  /** Speaks HTTPS if it is given `cert` and `key`. */
  constructor(tls = {}) {
    const options = { hostname: "127.0.0.1", port: 0, onListen() {}, ...tls };
    this.#server = Deno.serve(options, (request) => this.#answer(request));
    this.url = `${tls.cert ? "https" : "http"}://127.0.0.1:${this.#server.addr.port}`;
  }

  async #answer(request) {
    const { method, headers } = request;
    const sent = { method, headers, body: await request.bytes() };
    this.requests.push(sent);
    const fault = (this.outage ?? this.faults.shift())?.(sent);
    if (fault) return fault;
    const url = new URL(request.url);
    const [, bucket, ...names] = url.pathname.replaceAll("+", " ").split("/").map(
      decodeURIComponent,
    );
    const key = names.join("/");
    if (!headers.get("authorization")?.includes(`Credential=${CREDENTIALS.accessKeyId}/`)) {
      return s3Error(403, "InvalidAccessKeyId");
    }
    if (bucket !== "backups") return s3Error(404, "NoSuchBucket");
    if (key === "") return this.#list(url.searchParams);
    if (method === "GET") return this.#get(key, headers.get("range"));
    if (method === "DELETE") this.objects.delete(key);
    else if (headers.get("content-md5") !== hash("md5", sent.body, "base64")) {
      return s3Error(400, "BadDigest");
    } else this.objects.set(key, sent.body);
    return new Response(null, { status: method === "PUT" ? 200 : 204 });
  }

  #get(key, range) {
    const bytes = this.objects.get(key);
    if (!bytes) return s3Error(404, "NoSuchKey");
    const [first, last] = range.match(/\d+/g).map(Number);
    if (first >= bytes.length) return s3Error(416, "InvalidRange");
    return new Response(bytes.slice(first, last + 1), { status: 206 });
  }

  /** Three keys a page, with a token that needs escaping in XML and in a query. */
  #list(query) {
    const prefix = query.get("prefix");
    const after = Number(/^a&b\+c=(\d+)$/.exec(query.get("continuation-token") ?? "a&b+c=0")[1]);
    const keys = [...this.objects.keys()].sort()
      .filter((key) =>
        key.startsWith(prefix) && !key.includes(query.get("delimiter"), prefix.length)
      );
    const items = keys.slice(after, after + 3).map((key) =>
      `<Contents><Key>${encodeURIComponent(key).replaceAll("%20", "+")}</Key>` +
      `<Size>${this.objects.get(key).length}</Size></Contents>`
    );
    const more = after + 3 < keys.length;
    const token = more
      ? `<NextContinuationToken>a&amp;b+c=${after + 3}</NextContinuationToken>`
      : "";
    return new Response(
      `<ListBucketResult xmlns="x"><EncodingType>url</EncodingType><IsTruncated>${more}` +
        `</IsTruncated>${token}${items.join("")}</ListBucketResult>`,
    );
  }

  [Symbol.asyncDispose]() {
    return this.#server.shutdown();
  }
}
