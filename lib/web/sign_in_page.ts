import { html } from "hono/html";
import { type Html, layout } from "./layout.ts";

export interface SignInView {
  base: string;
  /** Where to go afterwards, without the base. */
  next: string;
  problem?: string;
}

export function signInPage({ base, next, problem }: SignInView): Html {
  return layout(
    { base, title: "Sign in" },
    html`
      <h1>Sign in</h1>
      ${problem && html`<p role="alert">${problem}</p>`}
      <form method="post" action="${base}/sign-in">
        <input type="hidden" name="next" value="${next}">
        <label for="token">Token</label>
        <input id="token" name="token" type="password" autocomplete="current-password" required autofocus>
        <button>Sign in</button>
      </form>
      <p>
        Open the link that the server printed when it started, or paste the admin token. That is in
        the file <code>admin-token</code> in the server's data directory, unless
        <code>LARDER_ADMIN_TOKEN</code> sets it.
      </p>
    `,
  );
}
