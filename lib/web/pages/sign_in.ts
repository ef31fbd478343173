import { html } from "hono/html";
import { type Html, layout } from "../layout.ts";
import { hidden } from "../components/values.ts";

export interface SignInView {
  base: string;
  /** Where to go afterwards, without the base. */
  next: string;
  problem?: string;
}

export function signInPage({ base, next, problem }: SignInView): Html {
  return layout(
    { base },
    { title: "Sign in" },
    html`
      <section class="card narrow">
        <h1>Sign in</h1>
        ${problem && html`<p role="alert">${problem}</p>`}
        <form class="fields" method="post" action="${base}/sign-in">
          ${hidden({ next })}
          <label>Token <input name="token" type="password" autocomplete="current-password" required autofocus></label>
          <button class="primary">Sign in</button>
        </form>
        <p class="aside">
          Paste a device's token or the admin's, or open the link that the server printed when it
          started. The admin token is in the file <code>admin-token</code> in the server's data directory.
        </p>
      </section>
    `,
  );
}
