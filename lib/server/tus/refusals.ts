/** The refusals of @tus/server as Larder's errors. */
import { LarderError } from "../../core/errors.ts";
import { printable } from "../../core/text.ts";
import { formatSize } from "../../core/units.ts";

export function refusal(status: number, text: string, maxFileSize: number): LarderError {
  if (status === 409) {
    return new LarderError(
      "conflict",
      "Upload-Offset is not where the upload stands.",
      "Ask for the offset with HEAD, and go on from there.",
    );
  }
  if (status === 413 && text.startsWith("Maximum")) return fileTooLarge(maxFileSize);
  if (status === 413) return bodyTooLong(maxFileSize);
  return new LarderError(
    "bad-request",
    `The request does not follow tus 1.0: ${printable(text.slice(0, 200))}.`,
    "Correct that header and send it again.",
  );
}

export function fileTooLarge(limit: number): LarderError {
  return new LarderError(
    "too-large",
    `The upload is over the limit of ${formatSize(limit)} for one file.`,
    "Leave it out, or start the server with a larger --max-file-size.",
  );
}

export function bodyTooLong(maxFileSize: number): LarderError {
  return new LarderError(
    "too-large",
    `The body goes past Upload-Length, or the limit of ${formatSize(maxFileSize)} for one file.`,
    "Send no more than the rest of the file.",
  );
}
