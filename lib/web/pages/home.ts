import { html } from "hono/html";
import type { UsageSample } from "../../core/browsing.ts";
import type {
  FolderStatus,
  MirrorStatus,
  OffSiteStatus,
  Status,
  Storage,
  Verification,
} from "../../core/protocol.ts";
import { counted } from "../../core/text.ts";
import { type Html, layout, type Viewer } from "../layout.ts";
import { link } from "../links.ts";
import { usageChart } from "../components/chart.ts";
import { badge, command, moment, size, text, withMoments } from "../components/values.ts";

/** Left-out paths shown for one folder. `larder status` has more. */
const MAX_LEFT_OUT = 50;

export interface HomeView {
  status: Omit<Status, "serverVersion">;
  /** Only for a viewer who sees the whole tree. */
  usage?: UsageSample[];
  verification?: Verification;
}

/** Answers "am I safe?". */
export function homePage(viewer: Viewer, view: HomeView): Html {
  const { status, usage } = view;
  const isEmpty = status.folders.length === 0 && status.originalBytes === 0 && status.files === 0;
  const devices = [...Map.groupBy(status.folders, ({ host }) => host)];
  return layout(
    viewer,
    { title: "Overview", section: "/", scripts: ["live.js"] },
    html`
      <div id="overview" data-live="${view.verification?.running ? "poll" : ""}">
        ${verdict(status, isEmpty)}
        ${status.alerts.map(({ text: said, since }) =>
          html`
            <div class="banner bad">
              <p>${withMoments(said)} <small>Since ${moment(since)}</small></p>
            </div>
          `
        )}
        ${devices.length === 0 && firstSteps(viewer)}
        ${devices.map(([host, folders]) =>
          html`
            <section class="card">
              <h2>${text(host)}</h2>
              <ul class="rows">${folders.map((each) => folder(viewer.base, each))}</ul>
            </section>
          `
        )}
        ${(!isEmpty || !!status.mirrors?.length) && copies(status)}
        ${!isEmpty && html`
          <section class="card">
            <h2>Storage</h2>
            ${figures(status, status.storage)} ${usage && usageChart(usage)} ${integrity(
              viewer,
              view,
            )}
          </section>
        `}
      </div>
    `,
  );
}

function verdict(
  { alerts, damagedVersions, folders, files, bytes }: HomeView["status"],
  isEmpty: boolean,
): Html {
  const isTroubled = alerts.length > 0 || damagedVersions > 0 ||
    folders.some(({ leftOutCount }) => leftOutCount > 0);
  const [tone, title] = isTroubled
    ? ["bad", "Something needs your attention"]
    : isEmpty
    ? ["plain", "Nothing is backed up yet"]
    : folders.some(({ restorePoint }) => !restorePoint)
    ? ["warn", "A first backup has not finished"]
    : ["good", "Your files are safe"];
  return html`
    <div class="verdict ${tone}">
      <h1>${title}</h1>
      ${!isEmpty &&
        html`<p>${counted(files, "file")}, ${size(bytes)}${
          folders.length > 0 && `, from ${counted(folders.length, "folder")}`
        }</p>`}
    </div>
  `;
}

function firstSteps({ base, role, prefix }: Viewer): Html {
  return html`
    <section class="card">
      <h2>Add your first folder</h2>
      <p>On the computer that runs this server, or one that has logged in to it:</p>
      ${command("larder sync ~/Documents")}
      <p>From a clone of Larder, that is <code>deno task sync ~/Documents</code>.</p>
      <div class="tools">
        ${role === "admin" &&
          html`<a class="button primary" href="${base}/devices">Add a device</a>`}
        ${role !== "read" &&
          html`<a class="button" href="${link(base, "/list", prefix)}">Upload files</a>`}
      </div>
    </section>
  `;
}

function folder(base: string, status: FolderStatus): Html {
  const { path, source, files, bytes, restorePoint, lastPass, leftOut, leftOutCount } = status;
  const unnamed = leftOutCount - Math.min(leftOut.length, MAX_LEFT_OUT);
  return html`
    <li>
      <div>
        <a href="${link(base, "/list", path)}">${text(path)}</a>
        <small>${text(source)} · ${counted(files, "file")} · ${size(bytes)}</small>
      </div>
      <div class="end">
        ${restorePoint
          ? html`Backed up ${moment(lastPass ?? restorePoint, "ago")}<small>Last change ${
            moment(restorePoint, "ago")
          }</small>`
          : badge("first backup not finished", "warn")}
      </div>
      ${leftOutCount > 0 && html`
        <details>
          <summary>${badge(`${counted(leftOutCount, "path")} left out`, "warn")}</summary>
          <ul>
            ${leftOut.slice(0, MAX_LEFT_OUT).map((each) =>
              html`<li>${text(each.path)}: ${text(each.reason)}</li>`
            )}
            ${unnamed > 0 && html`<li>and ${counted(unnamed, "other")}</li>`}
          </ul>
        </details>
      `}
    </li>
  `;
}

function figures({ originalBytes }: HomeView["status"], storage?: Storage): Html {
  const figure = (label: string, bytes: number): Html =>
    html`
      <div>
        <dt>${label}</dt>
        <dd>${size(bytes)}</dd>
      </div>
    `;
  return html`
    <dl class="figures">
      ${figure("All versions", originalBytes)}
      ${storage && [
        figure("Stored", storage.storedBytes),
        figure("Saved by deduplication", storage.savedByDeduplication),
        figure("Saved by compression", storage.savedByCompression),
        figure("Free on disk", storage.freeBytes),
      ]}
    </dl>
  `;
}

function copies({ copies = 1, mirrors, offSite: coldStore }: HomeView["status"]): Html {
  return html`
    <section class="card">
      <h2>${counted(copies, "copy", "copies")}</h2>
      ${coldStore && offSite(coldStore)}
      ${mirrors?.length === 0 &&
        html`<p>For a second one, start the server with <code>--mirror</code> and a directory on another disk.</p>`}
      ${!!mirrors?.length && html`<ul class="rows">${mirrors.map(mirror)}</ul>`}
    </section>
  `;
}

function mirror(
  { url, needsKey, wholeUntil, behindSince, awaySince, sharesDisk, problem }: MirrorStatus,
): Html {
  const reach = wholeUntil === null
    ? badge("not whole yet", "warn")
    : behindSince === null
    ? problem ? "Had everything when it last worked" : "Has everything"
    : html`Whole up to ${moment(wholeUntil)}`;
  return html`
    <li>
      <div>
        ${text(url)}
        <small>${needsKey ? "Needs the key" : "Needs no key"}${sharesDisk &&
          " · on the same disk as the server's data"}</small>
      </div>
      <div class="end">
        ${reach}
        ${awaySince
          ? html`<small>Last seen ${moment(awaySince, "ago")}</small>`
          : problem && badge("cannot be used", "bad")}
      </div>
    </li>
  `;
}

function offSite({ url, behindSince, waitingBytes }: OffSiteStatus): Html {
  const lag = behindSince
    ? html`lacks what was backed up from ${moment(behindSince, "ago")} on: ${size(waitingBytes)}`
    : "has everything";
  return html`<p>The off-site copy in ${text(url)} ${lag}.</p>`;
}

function integrity({ base, role }: Viewer, { status, verification }: HomeView): Html {
  const { damagedVersions, lastScrub } = status;
  if (verification?.running) {
    const { bytes, totalBytes } = verification;
    return html`<p><label>Verifying <progress value="${bytes}" max="${totalBytes}"></progress></label></p>`;
  }
  return html`
    <div class="tools">
      <p>
        ${lastScrub
          ? html`Every byte was last checked ${moment(lastScrub, "ago")}.`
          : "No full check has run yet."}
        ${damagedVersions > 0
          ? badge(counted(damagedVersions, "damaged version"), "bad")
          : "No damage is known."}
        ${verification?.error && html`<strong role="alert">${verification.error.message}</strong>`}
      </p>
      ${role === "admin" &&
        html`<form method="post" action="${base}/verify"><button>Verify now</button></form>`}
    </div>
    ${verification && verification.damaged.length > 0 && html`
      <ul>
        ${verification.damaged.map(({ path, version, backedUpAt }) =>
          html`
            <li><a href="${link(base, "/file", path, { version })}">${text(path)}</a> of ${moment(
              backedUpAt,
            )}</li>
          `
        )}
      </ul>
    `}
  `;
}
