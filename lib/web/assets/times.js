// Shows every moment in the viewer's zone, and reads a typed one in it.

const DAY = 86_400_000;
const relative = new Intl.RelativeTimeFormat("en", { numeric: "always" });
/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["day", DAY], ["hour", 3_600_000], ["minute", 60_000]];

/** @param {Date} date */
function ago(date) {
  const passed = Date.now() - date.getTime();
  const unit = UNITS.find(([, length]) => passed >= length);
  return unit ? relative.format(-Math.floor(passed / unit[1]), unit[0]) : "just now";
}

/**
 * As in "22 Dec 2026, 10:59:43" whatever the browser's language, so that `--at` can read it. An hour
 * that comes twice, when clocks are put back, gets its offset.
 * @param {Date} date
 * @param {boolean} isExact
 */
function local(date, isExact) {
  const offsetAt = (/** @type {number} */ moment) => new Date(moment).getTimezoneOffset() * 60_000;
  const moment = date.getTime();
  const isRepeated = [moment - DAY, moment + DAY].map(offsetAt).some((offset) =>
    offset !== offsetAt(moment) && offsetAt(moment - offsetAt(moment) + offset) === offset
  );
  const [, month, day, year, time, zone] = date.toString().split(" ");
  const fraction = isExact ? date.toISOString().slice(-5, -1) : "";
  return `${Number(day)} ${month} ${year}, ${time}${fraction}${isRepeated ? ` ${zone}` : ""}`;
}

/** @param {ParentNode} within */
export function showTimes(within) {
  for (const element of within.querySelectorAll("time")) {
    const date = new Date(element.dateTime);
    const { style } = element.dataset;
    element.title = local(date, true);
    element.textContent = style === "ago" ? ago(date) : local(date, style === "exact");
  }
}

showTimes(document);
setInterval(() => showTimes(document), 30_000);

// The server would take a time without a zone for one in its own.
document.querySelector("#at")?.closest("form")?.addEventListener("formdata", ({ formData }) => {
  const date = new Date(String(formData.get("at")));
  // Without seconds, it means the end of that minute.
  if (!Number.isNaN(date.getTime())) formData.set("at", `${date.toISOString().slice(0, 16)}Z`);
});
