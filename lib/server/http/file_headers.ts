/** The headers that describe a stored file to whoever downloads it. */
import { create } from "content-disposition";
import { getMimeType } from "hono/utils/mime";
import { encodePath } from "../../core/paths.ts";
import { hasRawBytes } from "../../core/raw_names.ts";

/** Stored HTML and SVG must never run with the rights of whoever is signed in. */
export const INERT_CONTENT = {
  "X-Content-Type-Options": "nosniff",
  "Content-Security-Policy": "sandbox; default-src 'none'",
};

/** By extension. It names no character set, because a file's is not known. */
export function contentTypeOf(name: string): string {
  return getMimeType(name)?.split(";")[0] ?? "application/octet-stream";
}

/** `Content-Disposition` for a file that is to be saved under this name. */
export function attachmentNamed(name: string): string {
  // Clients that read only `filename` get a name with nothing in it that they might misread.
  const fallback = name.replace(/[^ -~]|["\\]|%(?=[0-9a-f]{2})/giu, "_");
  if (!hasRawBytes(name)) return create(name, { fallback });
  // Every sequence of bytes is valid Latin-1, so this carries a name that is not UTF-8 unchanged.
  const bytes = encodePath(name).replace(/['()*]/g, (mark) => {
    return `%${mark.charCodeAt(0).toString(16).toUpperCase()}`;
  });
  return `${create(fallback)}; filename*=ISO-8859-1''${bytes}`;
}

const PREVIEWS = {
  image: /\.(avif|bmp|gif|ico|jpe?g|png|svg|webp)$/i,
  audio: /\.(aac|flac|m4a|mp3|oga|ogg|opus|wav)$/i,
  video: /\.(m4v|mov|mp4|ogv|webm)$/i,
  pdf: /\.pdf$/i,
};

/** Which element of a page can show a file of this name, if any. */
export function previewKindOf(name: string): keyof typeof PREVIEWS | undefined {
  return (Object.keys(PREVIEWS) as (keyof typeof PREVIEWS)[]).find((kind) =>
    PREVIEWS[kind].test(name)
  );
}

/** A browser's PDF viewer does not start in a sandbox. It gives a PDF no access to the origin. */
export const INLINE_PDF = {
  "Content-Type": "application/pdf",
  "Content-Disposition": "inline",
  "Content-Security-Policy": "script-src 'none'; frame-ancestors 'self'",
};
