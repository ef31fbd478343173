/** How entries look in the output of commands. */

/** JSON leaves these as they are, but a terminal or a reader of lines would act on them. */
const UNSAFE_IN_JSON = /[\x7f-\x9f\u2028\u2029\u202A-\u202E\u2066-\u2069]/g;

export function jsonLine(value: object): string {
  return JSON.stringify(value).replace(
    UNSAFE_IN_JSON,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
