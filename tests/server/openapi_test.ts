// deno-lint-ignore-file no-import-prefix -- in deno.json, users would fetch it too
/** access_test.ts also holds every answer that it gets against the description. */
import assert from "node:assert/strict";
import { Validator } from "npm:@seriousme/openapi-schema-validator@2.11.0";
import { assertAsDescribed, description, patternOf } from "../support/openapi.ts";
import { serveInProcess } from "./in_process.ts";

Deno.test("the description is valid OpenAPI", async () => {
  assert.deepEqual(await new Validator().validate(structuredClone(description)), { valid: true });
});

Deno.test("the description has every route with its access, and no other", async () => {
  await using server = await serveInProcess();
  const described = Object.entries(description.paths).flatMap(([path, operations]) =>
    Object.entries(operations).map(([method, operation]) => {
      const verb = path.startsWith("/tus/") ? "ALL" : method.toUpperCase();
      return `${verb} ${patternOf(path)} ${operation["x-access"]}`;
    })
  );
  const served = server.routes.map(({ method, path, access }) => `${method} ${path} ${access}`);
  assert.deepEqual(new Set(described), new Set(served));
});

Deno.test("an answer that lacks a field does not pass for described", () => {
  const answer = { status: 200, text: '{"name": "admin", "role": "admin"}' };
  assert.throws(() => assertAsDescribed("GET", "/api/v1/whoami", answer), /prefix/);
});
