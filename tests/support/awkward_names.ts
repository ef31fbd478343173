/** Names that have broken other tools. Every way into and out of Larder must keep all of them. */
import { Buffer } from "node:buffer";

/** Each is UTF-8, and Linux can hold them all in one folder. */
export const TEXT_NAMES = [
  // Mean something to a URL, a header, a page, a shell or SQL.
  ..."a#b a&b a+b a%b a%41 a%2Fb a;b a?b a=b a,b -rf --help <b>x &amp; $HOME * [a] a_b".split(" "),
  ...['a"b', "it's (1)", "a b", " a ", " ", "a..b", "...", ".hidden", "~", "__proto__"],
  // Not ASCII, or invisible.
  ...["テスト.txt", "😀", "\uFEFFmark", "\uFFFD", "\uFFFF", "\u{10FEFF}"],
  // The same name to some file systems.
  ...["\u00e5", "a\u030a", "Test", "test"],
  // Mean something to a terminal or a log.
  ...["a\nb", "a\r\nX-Injected: 1", "a\tb", "\x1b[31m", "\x7f", "\u009b31m", "\u202Egpj.exe"],
  // Mean something to Windows.
  ...["a\\b", "a\\", "..\\up", "a:b", "aux", "NUL.txt", "dot."],
  // 255 bytes.
  ...["n".repeat(255), "テ".repeat(85)],
];

/** None is UTF-8: stray bytes, Latin-1, Shift JIS, and cut, overlong and surrogate sequences. */
export const RAW_NAMES = [
  ...["\xfe", "\xff", "caf\xe9.txt", "\x83\x65\x83\x5c", "cut\xe3\x83", "\xc0\xaf", "\xed\xa0\x80"],
  ...["-\xff\n%41 '", "\xff".repeat(255)],
].map((bytes) => Buffer.from(bytes, "latin1"));

export const AWKWARD_NAMES = [...TEXT_NAMES.map((name) => Buffer.from(name)), ...RAW_NAMES];

/** For a URL. */
export function percentEncoded(name: Uint8Array): string {
  return name.toHex().replace(/../g, "%$&");
}

/** A word that `sh` turns into these bytes, which must not end in a line feed. */
export function shellWord(name: Uint8Array): string {
  return `"$(printf '${Array.from(name, (byte) => `\\${byte.toString(8)}`).join("")}')"`;
}
