/**
 * Names that are not UTF-8, as text. Each stray byte 0x80 to 0xFF stands as one private-use
 * character, U+10FE80 to U+10FEFF, so the name passes through JSON, SQL and HTML like any other.
 * A real name that holds such a character has that character's own four bytes escaped, which keeps
 * the mapping reversible.
 */

const BASE = 0x10FE00;
const ESCAPE = /[\u{10FE80}-\u{10FEFF}]/u;
const strictUtf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function hasRawBytes(name: string): boolean {
  return ESCAPE.test(name);
}

/** The byte that one character stands for, if it is an escape. */
export function rawByteOf(character: string): number | undefined {
  return ESCAPE.test(character) ? character.codePointAt(0)! - BASE : undefined;
}

function decodeClean(bytes: Uint8Array): string | undefined {
  try {
    const text = strictUtf8.decode(bytes);
    return hasRawBytes(text) ? undefined : text;
  } catch {
    return undefined;
  }
}

export function nameFromBytes(bytes: Uint8Array): string {
  const whole = decodeClean(bytes);
  if (whole !== undefined) return whole;
  let name = "";
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at];
    const length = lead < 0x80 ? 1 : lead < 0xE0 ? 2 : lead < 0xF0 ? 3 : 4;
    const character = decodeClean(bytes.subarray(at, at + length));
    name += character ?? String.fromCodePoint(BASE + lead);
    at += character === undefined ? 1 : length;
  }
  return name;
}

export function nameToBytes(name: string): Uint8Array<ArrayBuffer> {
  const utf8 = new TextEncoder();
  if (!hasRawBytes(name)) return utf8.encode(name);
  return Uint8Array.from([...name].flatMap((each) => rawByteOf(each) ?? [...utf8.encode(each)]));
}
