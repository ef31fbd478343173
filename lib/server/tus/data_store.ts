import type { Readable } from "node:stream";
import { DataStore, Upload as TusUpload } from "@tus/server";
import { awaitsCommit, type Upload, type Uploads } from "../../store/services/uploads.ts";
import type { RouteContext } from "../route.ts";
import { ownerOf, targetPath } from "./creation.ts";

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
  /** The library can give up on a write that is still under way. */
  writing?: Promise<number>;

  constructor(private readonly uploads: Uploads, private readonly c: RouteContext) {
    super();
  }

  override async create(upload: TusUpload): Promise<TusUpload> {
    const concat = this.c.req.header("upload-concat");
    await this.uploads.create(upload.id, {
      owner: ownerOf(this.c),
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

  override write(stream: Readable, id: string, offset: number): Promise<number> {
    return this.writing = this.#get(id).then(async (upload) => {
      if (!upload.finished) return await this.uploads.append(upload, offset, stream);
      // Nothing fits any more, and the library refuses a body only while it is being read.
      await stream.toArray();
      return upload.offset;
    });
  }

  override async declareUploadLength(id: string, size: number): Promise<void> {
    await this.uploads.declareSize(await this.#get(id), size);
  }

  override remove(id: string): Promise<void> {
    return this.uploads.remove(id);
  }

  #get(id: string): Promise<Upload> {
    return this.uploads.get(ownerOf(this.c), id);
  }
}
