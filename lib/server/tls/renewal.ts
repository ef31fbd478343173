/** Notices renewed certificates. It polls, because renewals swap links and whole directories. */
import { causeOf } from "../../core/errors.ts";
import { SECOND } from "../../core/limits.ts";
import { warningsAbout } from "./certificate.ts";
import type { Credentials } from "./credentials.ts";

/** A look costs a `stat` for each file. */
const LOOK_EVERY_MS = SECOND;

/** Looks again this often with no sign of change, because `stat` can miss one. */
const READ_EVERY_LOOKS = 60;

export interface Renewal {
  current: Credentials;
  files: string[];
  read(): Credentials;
  apply(renewed: Credentials): void;
  log(line: string): void;
}

/** Applies each change that is whole and fits together. Until then the old credentials stay. */
export function watchRenewals({ current, files, read, apply, log }: Renewal): Disposable {
  let seen = "";
  let looks = 0;
  let complaint = "";
  const timer = setInterval(() => {
    const stamps = files.map(stampOf).join();
    if (stamps === seen && ++looks % READ_EVERY_LOOKS !== 0) return;
    seen = stamps;
    try {
      const renewed = read();
      complaint = "";
      if (renewed.chain === current.chain && renewed.clientCa === current.clientCa) return;
      apply(renewed);
      current = renewed;
      log(`Took up the changed TLS files. The certificate is valid until ${renewed.leaf.validTo}.`);
      for (const warning of warningsAbout(renewed.leaf)) log(warning);
    } catch (error) {
      if (complaint !== causeOf(error)) log(`Keeping the old TLS certificate. ${causeOf(error)}`);
      complaint = causeOf(error);
    }
  }, LOOK_EVERY_MS);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

function stampOf(path: string): string {
  try {
    const { ino, size, mtime, ctime } = Deno.statSync(path);
    return `${ino} ${size} ${mtime?.getTime()} ${ctime?.getTime()}`;
  } catch {
    return "missing";
  }
}
