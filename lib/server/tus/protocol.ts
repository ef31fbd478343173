/** tus 1.0: the library's core, with owners, commits, expiry and concatenation around it. */
import { LarderError } from "../../core/errors.ts";
import { type FileRules, requireAllowed } from "../../core/file_rules.ts";
import { TUS_VERSION } from "../../core/protocol.ts";
import {
  awaitsCommit,
  expiryOf,
  newUploadId,
  type Upload,
  type Uploads,
} from "../../store/services/uploads.ts";
import { arrivalOf } from "../http/request.ts";
import type { RouteContext } from "../route.ts";
import { ArrivingBody } from "./arriving_body.ts";
import { ownerOf, partIds, targetPath } from "./creation.ts";
import { reportedOffset, TusDataStore } from "./data_store.ts";
import { callLibrary, type LibraryCall } from "./library.ts";

const BYTES_TYPE = "application/offset+octet-stream";

/** Relative without `--public-url`, so the client keeps the scheme and host that it used. */
function locationOf(c: RouteContext, id: string): string {
  return `${c.var.publicOrigin}${c.var.base}/tus/${id}`;
}

/** One request and its answer. */
export class TusExchange {
  constructor(
    private readonly c: RouteContext,
    private readonly uploads: Uploads,
    private readonly rules: FileRules,
  ) {}

  /** `id` is what follows `/tus/`, and may be empty. */
  answer(id: string): Response | Promise<Response> {
    const { c } = this;
    // Only a POST may stand in for another method: a GET passes the cross-site check unasked.
    const override = c.req.raw.method === "POST" && c.req.header("x-http-method-override");
    const method = override || c.req.raw.method;
    requireMethod(c, method, id ? ["HEAD", "PATCH", "DELETE", "OPTIONS"] : ["POST", "OPTIONS"]);
    if (method === "OPTIONS") return this.#options();
    requireVersion(c);
    if (method === "HEAD") return this.#head(id);
    if (method === "DELETE") return this.#delete(id);
    const concat = c.req.header("upload-concat") ?? "partial";
    if (method === "POST" && concat !== "partial") return this.#concatenate(concat);
    const sendsBytes = method === "PATCH" || Number(c.req.header("content-length")) > 0;
    if (sendsBytes && c.req.header("content-type") !== BYTES_TYPE) {
      const hint = `Send Content-Type: ${BYTES_TYPE}.`;
      return c.json(new LarderError("bad-request", "The body has the wrong type.", hint), 415);
    }
    return method === "POST" ? this.#create() : this.#patch(id);
  }

  async #options(): Promise<Response> {
    const { headers } = await this.#call({ method: "OPTIONS", id: "" });
    for (const [name, value] of headers) if (name.startsWith("tus-")) this.c.header(name, value);
    return this.c.body(null, 204);
  }

  async #create(): Promise<Response> {
    if (this.c.req.header("upload-concat") !== "partial") {
      requireAllowed(this.rules, { path: targetPath(this.c) });
    }
    const id = newUploadId();
    using body = new ArrivingBody(this.c.req.raw.body, arrivalOf(this.c).idleMs);
    using _lock = await this.uploads.locks.take([id]);
    try {
      await this.#call({ method: "POST", id, body: body.stream });
      await this.uploads.finishIfWhole(await this.#get(id));
    } catch (error) {
      // The client never learns this id, so nobody could go on with the upload.
      await this.uploads.remove(id).catch(() => {});
      throw error;
    }
    this.c.header("Location", locationOf(this.c, id));
    return this.#progress(await this.#get(id), 201);
  }

  async #concatenate(concat: string): Promise<Response> {
    const ids = partIds(concat);
    const path = targetPath(this.c);
    let size = 0;
    for (const id of ids) size += (await this.#get(id)).size ?? Infinity;
    if (size === Infinity) throw partWithoutLength();
    requireAllowed(this.rules, { path, size });
    const owner = ownerOf(this.c);
    const metadata = this.c.req.header("upload-metadata");
    const id = await this.uploads.join({ owner, path, metadata, concat }, ids);
    this.c.header("Location", locationOf(this.c, id));
    return this.#progress(await this.#get(id), 201);
  }

  async #patch(id: string): Promise<Response> {
    using body = new ArrivingBody(this.c.req.raw.body, arrivalOf(this.c).idleMs);
    using _lock = await this.#lock(id, () => body.endSoon());
    const { concat, size } = await this.#get(id);
    if (concat?.startsWith("final")) {
      throw new LarderError("forbidden", "A concatenation takes no bytes.", "Start a new upload.");
    }
    const headers = new Headers(this.c.req.raw.headers);
    // A client that repeats a request declares the length again, which the library would refuse.
    if (headers.get("upload-length") === String(size)) headers.delete("upload-length");
    await this.#call({ method: "PATCH", id, headers, body: body.stream });
    await this.uploads.finishIfWhole(await this.#get(id));
    return this.#progress(await this.#get(id), 204);
  }

  async #head(id: string): Promise<Response> {
    using _lock = await this.#lock(id);
    // A failed HEAD makes clients start over, so a failed commit is left for the next PATCH to tell.
    const failure = await this.uploads.finishIfWhole(await this.#get(id)).catch((error) => error);
    const upload = await this.#get(id);
    if (awaitsCommit(upload) && upload.size === 0) throw failure;
    if (upload.size === undefined) this.c.header("Upload-Defer-Length", "1");
    else this.c.header("Upload-Length", String(upload.size));
    if (upload.metadata) this.c.header("Upload-Metadata", upload.metadata);
    if (upload.concat) this.c.header("Upload-Concat", upload.concat);
    return this.#progress(upload, 200);
  }

  async #delete(id: string): Promise<Response> {
    using _lock = await this.#lock(id);
    await this.#call({ method: "DELETE", id });
    return this.c.body(null, 204);
  }

  #progress(upload: Upload, status: 200 | 201 | 204): Response {
    this.c.header("Upload-Offset", String(reportedOffset(upload)));
    if (!upload.finished) this.c.header("Upload-Expires", new Date(expiryOf(upload)).toUTCString());
    return this.c.body(null, status);
  }

  /** Only the owner may wait for an upload, since waiting cuts short the write under way. */
  async #lock(id: string, onWanted?: () => void): Promise<Disposable> {
    await this.#get(id);
    return await this.uploads.locks.take([id], onWanted);
  }

  #get(id: string): Promise<Upload> {
    return this.uploads.get(ownerOf(this.c), id);
  }

  #call(call: Omit<LibraryCall, "headers"> & { headers?: Headers }): Promise<Response> {
    const datastore = new TusDataStore(this.uploads, this.c);
    return callLibrary(datastore, this.rules.maxFileSize, {
      headers: this.c.req.raw.headers,
      ...call,
    });
  }
}

function requireMethod(c: RouteContext, method: string, allowed: string[]): void {
  if (allowed.includes(method)) return;
  c.header("Allow", allowed.join(", "));
  throw new LarderError(
    "method-not-allowed",
    "This tus URL does not take that method.",
    `Use ${allowed.join(" or ")}. Finished files are under /download.`,
  );
}

function requireVersion(c: RouteContext): void {
  if (c.req.header("tus-resumable") === TUS_VERSION) return;
  c.header("Tus-Version", TUS_VERSION);
  throw new LarderError(
    "precondition-failed",
    `The request does not name tus ${TUS_VERSION}, the one version that this server speaks.`,
    `Send Tus-Resumable: ${TUS_VERSION}.`,
  );
}

function partWithoutLength(): LarderError {
  return new LarderError(
    "bad-request",
    "A part of the concatenation has no length yet.",
    "Send its Upload-Length and the rest of its bytes first.",
  );
}
