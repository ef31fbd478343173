import { html } from "hono/html";
import type { LarderError } from "../../core/errors.ts";
import { type Html, layout } from "../layout.ts";
import { withMoments } from "../components/values.ts";

export function errorPage(base: string, error: LarderError): Html {
  const title = error.code === "not-found" ? "Not found" : "That did not work";
  return layout(
    { base },
    { title },
    html`
      <section class="card narrow">
        <h1>${title}</h1>
        <p role="alert">${withMoments(error.message)}</p>
        <p>${withMoments(error.hint)}</p>
        <p><a class="button" href="${base}/list">Back to the files</a></p>
      </section>
    `,
  );
}
