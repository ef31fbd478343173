import { LarderError } from "./errors.ts";

/** PEM text, with the words by which a message refers to it. */
export interface Pem {
  text: string;
  origin: string;
}

/** The blocks whose label ends in `kind`, written afresh: variables and mail spoil their lines. */
export function pemBlocks({ text, origin }: Pem, kind: string): string[] {
  const lines = text.replace(/\\[rn]/g, "\n");
  const found = [...lines.matchAll(/-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END \1-----/gs)];
  if (found.length !== lines.split("-----BEGIN").length - 1) {
    throw new LarderError("usage", `The PEM in ${origin} is cut off.`, "Copy it again, whole.");
  }
  return found.filter(([, label]) => label.endsWith(kind)).map(([, label, body]) => {
    const [headers = "", cipher] = /^\s*Proc-Type:\s*\S+\s+DEK-Info:\s*(\S+)/.exec(body) ?? [];
    const base64 = body.slice(headers.length).replace(/\s/g, "").replace(/.{1,64}/g, "$&\n");
    const encryption = cipher ? `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${cipher}\n\n` : "";
    return `-----BEGIN ${label}-----\n${encryption}${base64}-----END ${label}-----\n`;
  });
}
