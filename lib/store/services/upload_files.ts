/** The two files of a resumable upload: its record, and the bytes that wait for a commit. */
import { systemCode } from "../../core/errors.ts";
import type { TreePath } from "../../core/paths.ts";
import { type Disk, readJson, writeJson } from "../base/disk.ts";
import { FORMATS, requireKnownFormat } from "../base/format_numbers.ts";

export const UPLOADS = "uploads";

export interface Owner {
  /** The id of a token, so that a later token of the same name is somebody else. */
  name: string;
  prefix: TreePath;
}

export interface Upload {
  id: string;
  owner: Owner;
  /** Absent in a part, which is only ever joined with others. */
  path?: TreePath;
  /** Absent until the sender knows it. */
  size?: number;
  /** So many bytes are synced. The file may be longer, but the rest is not trusted. */
  offset: number;
  /** The last write. */
  time: number;
  /** The content is committed, and the staged bytes are no longer needed. */
  finished?: boolean;
  /** What the sender said at creation and may ask for again. */
  metadata?: string;
  concat?: string;
}

export const recordPath = (id: string): string => `${UPLOADS}/${id}.json`;
export const bytesPath = (id: string): string => `${UPLOADS}/${id}.bytes`;

export function isUploadId(text: string): boolean {
  return /^[0-9a-f]{32}$/.test(text);
}

export function writeRecord(disk: Disk, upload: Upload): Promise<void> {
  return writeJson(disk, recordPath(upload.id), { format: FORMATS.upload, ...upload });
}

/** Nothing if the record is gone or garbled, or has lost its bytes: the sender then starts anew. */
export function readRecord(disk: Disk, id: string): Upload | undefined {
  try {
    const { format, ...fields } = readJson(disk, recordPath(id)) ?? {};
    requireKnownFormat("upload", format, "The upload");
    const upload = fields as unknown as Upload;
    const { owner, offset, time, finished } = upload;
    if (upload.id !== id || !owner || ![offset, time].every(Number.isSafeInteger)) return undefined;
    return finished || offset === 0 || disk.sizeOf(bytesPath(id)) >= offset ? upload : undefined;
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw error;
  }
}
