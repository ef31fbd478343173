/** Reads a config file: one JSON object, with comments and trailing commas. */
import { type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser";
import { LarderError } from "../core/errors.ts";
import { quoted } from "../core/text.ts";
import { readTypedFile } from "../system/typed_file.ts";

/**
 * The values by name, as the texts that flags would carry. `coldAfter` counts as `cold-after`. Only
 * the names among `lists` may have several.
 */
export function readConfigFile(
  path: string,
  names: string[],
  lists: string[],
): Map<string, string[]> {
  const text = readTypedFile(path, "the config file");
  const refusal = (at: { offset: number }, problem: string, hint: string): LarderError => {
    const line = text.slice(0, at.offset).split("\n").length;
    return new LarderError("usage", `Line ${line} of ${quoted(path)}: ${problem}.`, hint);
  };

  const errors: ParseError[] = [];
  const root = parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
  if (errors.length > 0) {
    throw refusal(
      errors[0],
      `this is not JSON (${splitWords(printParseErrorCode(errors[0].error), " ")})`,
      "Check the quotes, commas and braces. In a path, write each backslash twice.",
    );
  }
  if (root && root.type !== "object") {
    throw refusal(root, "this is not an object", 'Write the settings like { "port": 9090 }.');
  }

  const values = new Map<string, string[]>();
  for (const property of root?.children ?? []) {
    const [key, value] = property.children as [Node, Node];
    const name = splitWords(key.value, "-");
    const shown = quoted(key.value);
    if (!names.includes(name)) throw refusal(key, `unknown key ${shown}`, suggestion(name, names));
    if (values.has(name)) throw refusal(key, `${shown} is given twice`, "Keep one of the two.");
    const items = value.type === "array" && lists.includes(name) ? value.children! : [value];
    if (items.some(({ type }) => !["string", "number", "boolean"].includes(type))) {
      throw refusal(value, `${shown} has no usable value`, "Give text, a number, true or false.");
    }
    values.set(name, items.map((item) => String(item.value)));
  }
  return values;
}

function splitWords(name: string, separator: string): string {
  return name.replace(/(?<=[a-z])(?=[A-Z])|_/g, separator).toLowerCase();
}

function suggestion(name: string, names: string[]): string {
  const [nearest] = names.toSorted((a, b) => editDistance(name, a) - editDistance(name, b));
  const isNear = editDistance(name, nearest) <= 2 || name.startsWith(nearest);
  return `${isNear ? `Did you mean "${nearest}"? ` : ""}The keys are: ${names.join(", ")}.`;
}

function editDistance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      row.push(Math.min(row[j] + 1, above[j + 1] + 1, above[j] + (a[i] === b[j] ? 0 : 1)));
    }
    above = row;
  }
  return above[b.length];
}
