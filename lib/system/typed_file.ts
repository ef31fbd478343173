import { causeOf, LarderError } from "../core/errors.ts";
import { decodeTypedText, quoted } from "../core/text.ts";

/** Reads a file that a person wrote. `what` names it in errors, as in "the config file". */
export function readTypedFile(path: string, what: string): string {
  let bytes: Uint8Array;
  try {
    bytes = Deno.readFileSync(path);
  } catch (error) {
    throw new LarderError(
      "local-file",
      `Cannot read ${what} ${quoted(path)}: ${causeOf(error)}.`,
      "Check the path and its permissions.",
    );
  }
  const text = decodeTypedText(bytes);
  if (text !== undefined) return text;
  throw new LarderError(
    "local-file",
    `Cannot read ${what} ${quoted(path)}: it is neither UTF-8 nor UTF-16.`,
    "Save it as UTF-8.",
  );
}
