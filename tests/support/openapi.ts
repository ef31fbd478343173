// deno-lint-ignore-file no-import-prefix -- in deno.json, users would fetch it too
import assert from "node:assert/strict";
import { Ajv2020 } from "npm:ajv@8.20.0/dist/2020.js";
import description from "../../docs/openapi.json" with { type: "json" };

export { description };

const ajv = new Ajv2020({ strict: false, validateFormats: false });
const compiled = new Map();

/** A path of the description as the router writes it. */
export function patternOf(path) {
  return path.replace(/^\/tus\/.*/, "/tus/*").replace("{path}", "*").replace(/\{(\w+)\}/, ":$1");
}

/** Checks a request's JSON and its answer's, or the error's, against docs/openapi.json. */
export function assertAsDescribed(method, pattern, { sent, status, text }) {
  const [, operations] = Object.entries(description.paths).find(([path]) =>
    patternOf(path) === pattern
  );
  const { requestBody, responses } = operations[method.toLowerCase()];
  const check = (message, value) => {
    const schema = message?.content?.["application/json"]?.schema;
    if (!schema) return;
    if (!compiled.has(schema)) {
      compiled.set(schema, ajv.compile({ ...schema, components: description.components }));
    }
    const validate = compiled.get(schema);
    assert.ok(validate(value()), `${method} ${pattern}: ${ajv.errorsText(validate.errors)}`);
  };
  if (status < 400) {
    assert.ok(responses[status], `${method} ${pattern} answers ${status}`);
    check(requestBody, () => sent);
    check(responses[status], () => JSON.parse(text));
  } else if (text.startsWith("{")) {
    check(description.components.responses.Error, () => JSON.parse(text));
  }
}
