/** The headers of one part of a `multipart/form-data` body (RFC 7578). */
import { parse } from "content-disposition";
import { LarderError } from "../../core/errors.ts";
import { nameFromBytes } from "../../core/raw_names.ts";
import { quoted } from "../../core/text.ts";

export interface PartName {
  /** The form field. */
  field: string;
  filename?: string;
}

/** Browsers and curl write a quote as `%22`, and a backslash as itself. */
const PERCENT_ESCAPED = /^form-data(?:\s*;\s*[\w*-]+=(?:"[^"]*"|[^";]*[^";\s]))*\s*;?$/i;
/** Go, and curl before 7.81, put a backslash before a quote. */
const BACKSLASH_ESCAPED = /^form-data(?:; ?[\w*-]+=(?:"(?:[^"\\]|\\.)*"|[^";\s]+))*$/is;

export function malformedUpload(cause: string): LarderError {
  return new LarderError(
    "bad-request",
    `The upload is not valid multipart/form-data: ${cause}. Nothing was stored.`,
    "Send it as a form does, for example with curl -F file=@report.pdf.",
  );
}

/** Reads header lines that each end in CRLF. A filename keeps its bytes, UTF-8 or not. */
export function parsePartHeaders(bytes: Uint8Array): PartName {
  const headers = new Map<string, string>();
  for (const line of nameFromBytes(bytes).split("\r\n").slice(0, -1)) {
    const [, name, value] = /^([\w!#$%&'*+.^`|~-]+):(.*)$/s.exec(line) ?? [];
    if (!name) throw malformedUpload(`${quoted(line.slice(0, 200))} is no header`);
    headers.set(name.toLowerCase(), value.trim());
  }
  const encoding = headers.get("content-transfer-encoding") ?? "binary";
  if (!/^(binary|[78]bit)$/i.test(encoding)) {
    throw malformedUpload(`a part is encoded as ${quoted(encoding.slice(0, 200))}`);
  }
  return parseDisposition(headers.get("content-disposition") ?? "");
}

function parseDisposition(header: string): PartName {
  // `parse` passes over what it cannot read, which would store a file under half of its name.
  const multipart = PERCENT_ESCAPED.test(header);
  if (multipart || BACKSLASH_ESCAPED.test(header)) {
    const { name, filename } = parse(header, { multipart }).parameters;
    if (name !== undefined) return { field: name, filename };
  }
  throw malformedUpload(`a part has the Content-Disposition ${quoted(header.slice(0, 200))}`);
}
