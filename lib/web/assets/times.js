// Shows every moment in the viewer's zone, and reads a typed one in it.

const exact = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
const relative = new Intl.RelativeTimeFormat("en", { numeric: "always" });
/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["day", 86_400_000], ["hour", 3_600_000], ["minute", 60_000]];

/** @param {Date} date */
function ago(date) {
  const passed = Date.now() - date.getTime();
  const unit = UNITS.find(([, length]) => passed >= length);
  return unit ? relative.format(-Math.floor(passed / unit[1]), unit[0]) : "just now";
}

/** @param {ParentNode} within */
export function showTimes(within) {
  for (const element of within.querySelectorAll("time")) {
    const date = new Date(element.dateTime);
    element.title = exact.format(date);
    element.textContent = element.dataset.style === "ago" ? ago(date) : element.title;
  }
}

showTimes(document);
setInterval(() => showTimes(document), 30_000);

// The server would take a time without a zone for one in its own.
document.querySelector("#at")?.closest("form")?.addEventListener("formdata", ({ formData }) => {
  const date = new Date(String(formData.get("at")));
  if (!Number.isNaN(date.getTime())) formData.set("at", date.toISOString());
});
