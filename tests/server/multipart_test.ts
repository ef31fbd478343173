import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { fc } from "../support/properties.ts";
import { hasCode } from "../../lib/core/errors.ts";
import { readParts } from "../../lib/server/http/multipart.ts";

const TYPE = "multipart/form-data; boundary=edge";
const REFUSED = { code: "bad-request" };

interface Part {
  field: string;
  filename?: string;
  content: string;
}

/** Each piece arrives in a read of its own. A character stands for one byte. */
async function read(pieces: string[], type = TYPE): Promise<Part[]> {
  const waiting = pieces.filter(Boolean);
  const body = new ReadableStream({
    type: "bytes",
    pull(controller) {
      const piece = waiting.shift();
      if (piece) return controller.enqueue(new Uint8Array(Buffer.from(piece, "latin1")));
      controller.close();
      controller.byobRequest?.respond(0);
    },
  });
  const headers = { "Content-Type": type };
  const request = new Request("http://localhost/", { method: "POST", headers, body });
  const parts: Part[] = [];
  let part: Part | undefined;
  for await (const event of readParts(request)) {
    if (event.type === "begin") {
      part = { field: event.field, filename: event.filename, content: "" };
    } else if (event.type === "bytes") part!.content += Buffer.from(event.bytes).toString("latin1");
    else parts.push(part!);
  }
  return parts;
}

function onePart(parameters: string, content = "x"): string {
  const header = `Content-Disposition: form-data; name="file"; ${parameters}`;
  return `--edge\r\n${header}\r\n\r\n${content}\r\n--edge--\r\n`;
}

const TRICKY = "--edge\r\n--edg\r\n\r\n-\r\xff\0\r\n";
const BODY = [
  "a preamble",
  "--edge \t",
  'content-disposition:form-data; name="note"',
  "",
  "hello",
  "--edge",
  'Content-Disposition: form-data; name="file"; filename="a.bin"',
  "Content-Type: application/octet-stream",
  "",
  `x${TRICKY}`,
  "--edge",
  "Content-Disposition: form-data; name=file; filename=empty",
  "",
  "",
  "--edge",
  "Content-Disposition: form-data; name=file; filename=bare",
  "",
  "--edge--",
].join("\r\n");
const PARTS = [
  { field: "note", filename: undefined, content: "hello" },
  { field: "file", filename: "a.bin", content: `x${TRICKY}` },
  { field: "file", filename: "empty", content: "" },
  { field: "file", filename: "bare", content: "" },
];

Deno.test("a body reads the same wherever it is split", async () => {
  for (const body of [BODY, `${BODY}\r\nan epilogue\r\n--edge\r\n`]) {
    for (let at = 0; at <= body.length; at++) {
      assert.deepEqual(await read([body.slice(0, at), body.slice(at)]), PARTS, `split at ${at}`);
    }
    for (let size = 1; size < 20; size++) {
      assert.deepEqual(await read(body.match(new RegExp(`.{1,${size}}`, "gs"))!), PARTS);
    }
  }
});

Deno.test("a body that is cut off anywhere is refused", async () => {
  for (let at = 0; at < BODY.length; at++) {
    await assert.rejects(read([BODY.slice(0, at)]), REFUSED, `cut at ${at}`);
  }
});

Deno.test("content that resembles the boundary survives reads of any length", async () => {
  const unit = fc.constantFrom("\r", "\n", "-", "\r\n--", "\r\n--edg", "g", "\r\n\r\n");
  const content = fc.string({ unit, maxLength: 40, size: "max" });
  const sizes = fc.array(fc.integer({ min: 1, max: 30 }), { minLength: 1 });
  const property = fc.asyncProperty(content, sizes, async (text, lengths) => {
    const pieces: string[] = [];
    for (let rest = onePart("filename=a", text); rest; rest = rest.slice(pieces.at(-1)!.length)) {
      pieces.push(rest.slice(0, lengths[pieces.length % lengths.length]));
    }
    assert.deepEqual(await read(pieces), [{ field: "file", filename: "a", content: text }]);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

Deno.test("a filename is read as its sender meant it", async () => {
  const cases = {
    'filename="a;b=c%b"': "a;b=c%b",
    'filename=" a "': " a ",
    'filename="a%22b%0D%0Ac"': 'a"b\r\nc',
    'filename="a\\b\\"': "a\\b\\",
    'filename="say \\"hi\\""': 'say "hi"',
    'filename="a\nb\x1b[0m\x7f"': "a\nb\x1b[0m\x7f",
    'filename="\xe3\x83\x86"': "テ",
    'filename="\xfe"': "\u{10FEFE}",
    'filename="../a"': "../a",
    "filename=x; filename*=UTF-8''%C3%A5%2522": "å%22",
  };
  for (const [parameters, filename] of Object.entries(cases)) {
    assert.equal((await read([onePart(parameters)]))[0].filename, filename);
  }
});

Deno.test("a malformed body is refused with the cause", async () => {
  const cases: [string, RegExp][] = [
    ["no boundary here", /never appears/],
    [onePart('filename="a"b"'), /Content-Disposition/],
    [onePart('filename="a'), /Content-Disposition/],
    [onePart('filename="a\r\nb"'), /is no header/],
    [onePart("filename=a\r\nContent-Transfer-Encoding: base64"), /base64/],
    [onePart(`filename=${"a".repeat(70_000)}`), /limit of 65536 bytes/],
    [onePart("filename=a", "x\r\n--edgeways\r\n\r\ny"), /inside a part/],
    ["--edge\r\n\r\nx\r\n--edge--", /Content-Disposition/],
    ["--edge\r\n--edge--", /do not end/],
  ];
  for (const [body, message] of cases) await assert.rejects(read([body]), { ...REFUSED, message });
  for (const type of ["", "text/plain; boundary=edge", "multipart/form-data"]) {
    await assert.rejects(read([BODY], type), { ...REFUSED, message: /Content-Type/ });
  }
  assert.deepEqual(await read([BODY], 'Multipart/Form-Data; charset=x; Boundary="edge"'), PARTS);
});

Deno.test("a damaged body is read or refused, and never crashes the parser", async () => {
  const junk = fc.string({ unit: fc.constantFrom(...'\r\n-;="\\%*:\0\xff', "\r\n--edge") });
  const property = fc.asyncProperty(fc.nat(BODY.length), fc.nat(9), junk, (at, drop, text) => {
    return read([BODY.slice(0, at), text, BODY.slice(at + drop)])
      .then(() => true, (error) => hasCode(error, "bad-request"));
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});
