import { rawByteOf } from "./raw_names.ts";

/** Controls, line separators, direction overrides, and the escapes of bytes that are not UTF-8. */
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202A-\u202E\u2066-\u2069\u{10FE80}-\u{10FEFF}]/gu;
const SHORT_ESCAPES: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** Makes a user's text safe for one line of a terminal or log. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => {
    const code = rawByteOf(character) ?? character.codePointAt(0)!;
    const hex = code.toString(16).padStart(2, "0");
    return SHORT_ESCAPES[character] ?? (code > 0xFF ? `\\u${hex}` : `\\x${hex}`);
  });
}

export function quoted(text: string): string {
  return `"${printable(text)}"`;
}

/** `1 file`, `2,000 files`. */
export function counted(count: number, noun: string, plural = `${noun}s`): string {
  // Not `toLocaleString`, which loads locale data on first use and slows every command's start.
  return `${String(count).replace(/\B(?=(\d{3})+$)/g, ",")} ${count === 1 ? noun : plural}`;
}

function encodingOf(bytes: Uint8Array): string {
  if (bytes[0] === 0xFF && bytes[1] === 0xFE) return "utf-16le";
  if (bytes[0] === 0xFE && bytes[1] === 0xFF) return "utf-16be";
  // Text never holds NUL, so one gives away UTF-16 that has no byte-order mark.
  const nul = bytes.indexOf(0);
  return nul < 0 ? "utf-8" : nul % 2 === 1 ? "utf-16le" : "utf-16be";
}

/**
 * The text of a file however an editor saved it: UTF-8 or UTF-16, with or without a byte-order
 * mark, with any line ending. Nothing if it is in a legacy code page, which could only be guessed.
 */
export function decodeTypedText(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes)
      .replace(/^\uFEFF+/, "")
      .replace(/\r+\n?/g, (breaks) => breaks.endsWith("\n") ? "\n" : "\n".repeat(breaks.length));
  } catch {
    return undefined;
  }
}

/** One argument for a shell. What cannot be printed takes the `$'…'` form of Bash and Zsh. */
export function shellWord(text: string): string {
  if (/^[\w./:+-]+$/.test(text)) return text;
  if (printable(text) === text) return `'${text.replaceAll("'", "'\\''")}'`;
  const escaped = text.replace(/[\\']/g, "\\$&").replace(
    UNPRINTABLE,
    (character) => new TextEncoder().encode(character).toHex().replace(/../g, "\\x$&"),
  );
  return `$'${escaped}'`;
}

/** A command of the client, to be pasted into a shell. A path that starts with a dash stays a path. */
export function commandLine(command: string, paths: string[], flags: string[] = []): string {
  const words = paths.some((path) => path.startsWith("-"))
    ? [...flags, "--", ...paths]
    : [...paths, ...flags];
  return `larder ${command} ${words.map(shellWord).join(" ")}`.trimEnd();
}
