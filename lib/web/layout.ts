/** The frame around every page. `html` escapes all that is put into it. */
import { hash } from "node:crypto";
import { html, raw } from "hono/html";
import { STYLE } from "./style.ts";

export type Html = ReturnType<typeof html>;

/** Pages run no script and load nothing. */
export const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  `style-src 'sha256-${hash("sha256", STYLE, "base64")}'`,
  "img-src data:",
  "form-action 'self'",
  "base-uri 'none'",
  "frame-ancestors 'none'",
].join("; ");

export interface Frame {
  base: string;
  title: string;
  canSignOut?: boolean;
}

export function layout({ base, title, canSignOut }: Frame, content: Html): Html {
  const signOut =
    html`<form method="post" action="${base}/sign-out"><button>Sign out</button></form>`;
  return html`<!DOCTYPE html>
<html lang="en">
  <head>
    <meta charset="utf-8">
    <meta name="viewport" content="width=device-width, initial-scale=1">
    <title>${title} · Larder</title>
    <link rel="icon" href="data:,">
    ${raw(`<style>${STYLE}</style>`)}
  </head>
  <body>
    <header><a href="${base}/">Larder</a>${canSignOut && signOut}</header>
    <main>${content}</main>
  </body>
</html>`;
}
