/** The frame around every page. `html` escapes all that is put into it. */
import { html } from "hono/html";
import type { TreePath } from "../core/paths.ts";
import type { Role } from "../core/tokens.ts";
import { link } from "./links.ts";

export type Html = ReturnType<typeof html>;

/** Pages load only from this server, and nothing inline runs. */
export const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  ...["script", "style", "img", "media", "frame", "connect"].map((kind) => `${kind}-src 'self'`),
  "form-action 'self'",
  "base-uri 'none'",
  "frame-ancestors 'none'",
].join("; ");

/** Who is looking, and under which sub-path. */
export interface Viewer {
  base: string;
  role: Role;
  /** The top of what they may see. */
  prefix: TreePath;
  canSignOut: boolean;
}

export interface Frame {
  title: string;
  /** The item of the menu that the page belongs to. */
  section?: "/" | "/list" | "/devices";
  /** Names in `assets/`. */
  scripts?: string[];
}

/** With only a base, the page has no menu: the viewer is not known. */
export function layout(viewer: Viewer | { base: string }, frame: Frame, content: Html): Html {
  const { base } = viewer;
  const scripts = ["times.js", ...frame.scripts ?? []];
  return html`<!DOCTYPE html>
<html lang="en" data-base="${base}">
  <head>
    <meta charset="utf-8">
    <meta name="viewport" content="width=device-width, initial-scale=1">
    <title>${frame.title} · Larder</title>
    <link rel="icon" href="${base}/assets/icon.svg">
    <link rel="stylesheet" href="${base}/assets/style.css">
    ${scripts.map((name) => html`<script type="module" src="${base}/assets/${name}"></script>`)}
  </head>
  <body>
    <a class="skip" href="#main">Skip to the content</a>
    <header>
      <a class="brand" href="${base}/"><img src="${base}/assets/icon.svg" alt="">Larder</a>
      ${"role" in viewer && menu(viewer, frame)}
    </header>
    <main id="main">${content}</main>
  </body>
</html>`;
}

function menu({ base, role, prefix, canSignOut }: Viewer, { section }: Frame): Html {
  const item = (route: Frame["section"], href: string, label: string): Html =>
    html`<a href="${href}" aria-current="${section === route ? "page" : "false"}">${label}</a>`;
  return html`
    <nav aria-label="Main">
      ${item("/", `${base}/`, "Overview")} ${item("/list", link(base, "/list", prefix), "Files")}
      ${role === "admin" && item("/devices", `${base}/devices`, "Devices")}
    </nav>
    ${canSignOut && html`
      <form method="post" action="${base}/sign-out"><button class="quiet">Sign out</button></form>
    `}
  `;
}
