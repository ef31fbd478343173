/** A JSON file that a person writes: it may have comments and trailing commas, and errors name the line. */
import { type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser";
import { LarderError } from "../core/errors.ts";
import { nearest } from "../core/spelling.ts";
import { quoted } from "../core/text.ts";

export class TypedJson {
  /** Nothing if the file holds no value. */
  readonly root?: Node;

  constructor(private readonly path: string, private readonly text: string) {
    const errors: ParseError[] = [];
    this.root = parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
    if (errors.length === 0) return;
    throw this.refusal(
      errors[0],
      `this is not JSON (${splitWords(printParseErrorCode(errors[0].error), " ")})`,
      "Check the quotes, commas and braces. In a path, write each backslash twice.",
    );
  }

  refusal(at: { offset: number }, problem: string, hint: string): LarderError {
    const line = this.text.slice(0, at.offset).split("\n").length;
    const message = `Line ${line} of ${quoted(this.path)}: ${problem.replace(/\.$/, "")}.`;
    return new LarderError("usage", message, hint);
  }

  /** An object's values by name. `coldAfter` and `cold_after` count as `cold-after`. */
  fields(object: Node, names: string[], example: string): Map<string, Node> {
    if (object.type !== "object") {
      throw this.refusal(object, "this is not an object", `Write it like ${example}.`);
    }
    const values = new Map<string, Node>();
    for (const property of object.children!) {
      const [key, value] = property.children as [Node, Node];
      const [name, shown] = [splitWords(key.value, "-"), quoted(key.value)];
      if (!names.includes(name)) {
        throw this.refusal(key, `unknown key ${shown}`, suggestion(name, names));
      }
      if (values.has(name)) {
        throw this.refusal(key, `${shown} is given twice`, "Keep one of the two.");
      }
      values.set(name, value);
    }
    return values;
  }

  /** A field's value as the texts that flags would carry. Only a list may have several. */
  texts(value: Node, isList: boolean): string[] {
    const items = value.type === "array" && isList ? value.children! : [value];
    if (items.every(({ type }) => ["string", "number", "boolean"].includes(type))) {
      return items.map((item) => String(item.value));
    }
    const name = quoted(value.parent!.children![0].value);
    throw this.refusal(value, `${name} has no usable value`, "Give text, a number, true or false.");
  }
}

function splitWords(name: string, separator: string): string {
  return name.replace(/(?<=[a-z])(?=[A-Z])|_/g, separator).toLowerCase();
}

function suggestion(name: string, names: string[]): string {
  const meant = nearest(name, names) ?? names.find((each) => name.startsWith(each));
  return `${meant ? `Did you mean "${meant}"? ` : ""}The keys are: ${names.join(", ")}.`;
}
