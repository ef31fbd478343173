import { fc } from "./properties.ts";

/** The bytes, with a few of them changed, dropped or put in, and perhaps cut short. */
export function damaged(whole: Uint8Array): fc.Arbitrary<Uint8Array> {
  const at = fc.noBias(fc.nat(whole.length));
  const edit = fc.tuple(at, fc.nat(4), fc.uint8Array({ maxLength: 4 }), fc.boolean());
  return fc.tuple(fc.array(edit, { minLength: 1, maxLength: 3 }), fc.option(at, { freq: 2 }))
    .map(([edits, end]) => {
      const bytes = [...whole];
      for (const [at, count, put, inPlace] of edits) {
        bytes.splice(at, inPlace ? put.length : count, ...put);
      }
      return Uint8Array.from(bytes.slice(0, end ?? undefined));
    });
}

const ODD_VALUES = [undefined, null, -1, 0, 0.5, 2 ** 22, 2 ** 53, 1e300, "", "x", true, [], {}];

/** The JSON value, with one value anywhere in it replaced or taken out. */
export function misshapen(value: unknown): fc.Arbitrary<unknown> {
  const odd = fc.constantFrom<unknown>(...ODD_VALUES);
  if (typeof value !== "object" || value === null) return odd;
  const inner = Object.entries(value).map(([key, each]) => ({
    weight: JSON.stringify(each).split(",").length,
    arbitrary: misshapen(each).map((put) => Object.assign(structuredClone(value), { [key]: put })),
  }));
  return fc.oneof({ weight: 1, arbitrary: odd }, ...inner);
}
