import { html } from "hono/html";
import type { LarderError } from "../../core/errors.ts";
import { type ListedToken, ROLES } from "../../core/tokens.ts";
import { type Html, layout, type Viewer } from "../layout.ts";
import { command, hidden, moment, size, text } from "../components/values.ts";

const ROLE_WORDS = { backup: "Back up and restore", read: "Only read", admin: "Manage everything" };

export interface DevicesView {
  tokens: ListedToken[];
  /** The device that was just added, and what to type on it. */
  added?: { name: string; token: string; commands: string };
  /** Why the form was refused, and what it held. */
  refused?: { error: LarderError; form: URLSearchParams };
}

export function devicesPage(viewer: Viewer, { tokens, added, refused }: DevicesView): Html {
  const { base } = viewer;
  const typed = (name: string): string => refused?.form.get(name) ?? "";
  return layout(
    viewer,
    { title: "Devices", section: "/devices" },
    html`
      <h1>Devices</h1>
      ${added && html`
        <section class="card">
          <h2>On ${text(added.name)}, paste this</h2>
          ${command(added.commands)}
          <p>To sign in a browser or a phone, or on Windows when <code>larder login</code> asks, paste the token alone. It is shown only this once.</p>
          ${command(added.token)}
        </section>
      `}
      <section class="card">
        <h2>Who has a token</h2>
        ${tokens.length > 0
          ? html`<ul class="rows">${tokens.map((token) => device(base, token))}</ul>`
          : html`<p class="empty">Only the admin, so far.</p>`}
      </section>
      <section class="card">
        <h2>Add a device</h2>
        ${refused && html`<p role="alert">${refused.error.message} ${refused.error.hint}</p>`}
        <form class="fields" method="post" action="${base}/devices">
          <label>Name <input name="name" value="${typed(
            "name",
          )}" placeholder="laptop" autocapitalize="none" required></label>
          <label>May <select name="role">
            ${ROLES.map((role) =>
              html`<option value="${role}" ${typed("role") === role && "selected"}>${
                ROLE_WORDS[role]
              }</option>`
            )}
          </select></label>
          <label>Only within <input name="path" value="${typed(
            "path",
          )}" placeholder="its name" autocapitalize="none"></label>
          <label>Quota <input name="quota" value="${typed(
            "quota",
          )}" placeholder="none, or like 50G"></label>
          <button class="primary">Add</button>
        </form>
      </section>
    `,
  );
}

function device(
  base: string,
  { name, role, prefix, quota, usedBytes, addedAt }: ListedToken,
): Html {
  return html`
    <li>
      <div>
        <strong>${text(name)}</strong>
        <small>
          ${ROLE_WORDS[role]}${prefix && html`
            within ${text(prefix)}
          `} · added ${moment(addedAt, "ago")}
          ${quota !== undefined && html`· ${size(usedBytes!)} of ${size(quota)}`}
        </small>
      </div>
      <details class="end">
        <summary>Revoke</summary>
        <form method="post" action="${base}/devices/revoke">
          ${hidden({ name })}
          <small>Its backups stay.</small>
          <button class="danger">Revoke ${text(name)} now</button>
        </form>
      </details>
    </li>
  `;
}
