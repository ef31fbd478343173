/** What Larder is for, done over a connection that the test has set up. */
import assert from "node:assert/strict";
import type { Address } from "../support/processes.ts";
import type { Scratch } from "../support/scratch.ts";
import { assertIdentical, larder, run, writeBigFile } from "./outside.ts";

/** Makes NAME.crt and NAME.key for `localhost`. Without an issuer, they are an authority's. */
export async function makeCertificate(scratch: Scratch, name: string, issuer?: string) {
  const [cert, key] = [scratch.path(`${name}.crt`), scratch.path(`${name}.key`)];
  const issued = issuer === undefined ? "" : `-CA ${issuer}.crt -CAkey ${issuer}.key ` +
    "-addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,DNS:nas.example,IP:127.0.0.1";
  const flags = `req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=${name} ${issued}`;
  await run(scratch, "openssl", ...flags.trim().split(" "), "-out", cert, "-keyout", key);
  return { cert, key };
}

/** Syncs and restores a folder within `laptop`, then sends a file up and down with curl. */
export async function doMainJob(
  scratch: Scratch,
  server: Address,
  flags: { client: string[]; curl: string[] },
): Promise<void> {
  const big = writeBigFile(scratch, "folder/big.bin", 12);
  scratch.write("folder/テスト/100% a+b #1?.txt", "awkward");
  const client = (...args: string[]) => larder(scratch, server, ...args, ...flags.client);
  await client("sync", "folder", "--as", "laptop/folder", "--once");
  await client("restore", "laptop/folder", "restored");
  await assertIdentical(scratch, scratch.path("folder"), scratch.path("restored"));

  const curl = (path: string, ...args: string[]) =>
    run(scratch, "curl", "-sS", "--fail-with-body", ...flags.curl, ...args, server.url + path);
  await curl("/upload?dir=laptop/inbox", "-F", `file=@${big}`);
  await curl("/download/laptop/inbox/big.bin", "-o", "copy.bin");
  await run(scratch, "cmp", big, "copy.bin");
  const awkward = `${encodeURI("テスト")}/${encodeURIComponent("100% a+b #1?.txt")}`;
  assert.equal(await curl(`/download/laptop/folder/${awkward}`, "-r", "1-3"), "wkw");
}
