import type { Readable } from "node:stream";
import { DataStore, Upload as TusUpload } from "@tus/server";
import type { Upload } from "../../store/uploads/upload_files.ts";
import { awaitsCommit, type Uploads } from "../../store/uploads/uploads.ts";
import type { RouteContext } from "../route.ts";
import type { ArrivingBody } from "./arriving_body.ts";
import { targetPath } from "./creation.ts";
import { bodyTooLong } from "./refusals.ts";

/**
 * A client takes the full offset for success, so the last byte counts only once it is committed.
 * Sending that byte again tries the commit again, and shows what stands in its way.
 */
export function reportedOffset(upload: Upload): number {
  return awaitsCommit(upload) ? Math.max(upload.offset - 1, 0) : upload.offset;
}

/** The store's uploads as the library sees them, for the caller of one request. */
export class TusDataStore extends DataStore {
  override extensions = [
    "creation",
    "creation-with-upload",
    "creation-defer-length",
    "termination",
    "expiration",
    "concatenation",
  ];

  constructor(
    private readonly uploads: Uploads,
    private readonly c: RouteContext,
    private readonly maxFileSize: number,
    private readonly body?: ArrivingBody,
  ) {
    super();
  }

  override async create(upload: TusUpload): Promise<TusUpload> {
    const { name, prefix } = this.c.var.caller;
    const concat = this.c.req.header("upload-concat");
    await this.uploads.create(upload.id, {
      owner: { name, prefix },
      path: concat === "partial" ? undefined : targetPath(this.c),
      size: upload.size,
      metadata: this.c.req.header("upload-metadata"),
      concat,
    });
    return upload;
  }

  override async getUpload(id: string): Promise<TusUpload> {
    const upload = await this.#get(id);
    return new TusUpload({ id, size: upload.size, offset: reportedOffset(upload) });
  }

  /** The library has checked the offset and any Content-Length. Its stream is empty. */
  override async write(_stream: Readable, id: string, offset: number): Promise<number> {
    const upload = await this.#get(id);
    const pieces = this.#piecesWithin((upload.size ?? this.maxFileSize) - offset);
    if (!upload.finished) return await this.uploads.append(upload, offset, pieces);
    // Nothing fits any more, so any piece is refused.
    await pieces.next();
    return offset;
  }

  async *#piecesWithin(room: number): AsyncGenerator<Uint8Array> {
    for await (const piece of this.body?.pieces() ?? []) {
      if ((room -= piece.length) < 0) throw bodyTooLong(this.maxFileSize);
      yield piece;
    }
  }

  override async declareUploadLength(id: string, size: number): Promise<void> {
    await this.uploads.declareSize(await this.#get(id), size);
  }

  override remove(id: string): Promise<void> {
    return this.uploads.remove(id);
  }

  #get(id: string): Promise<Upload> {
    return this.uploads.get(this.c.var.caller, id);
  }
}
