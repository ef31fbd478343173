/** The results as Markdown. */
import { availableParallelism, cpus, release, tmpdir, totalmem } from "node:os";
import { SECOND } from "../../lib/core/limits.ts";
import { counted } from "../../lib/core/text.ts";
import { formatSize } from "../../lib/core/units.ts";
import type { Bench, Row } from "./bench.ts";
import { run, type Usage } from "./processes.ts";
import { larder } from "./tools/larder.ts";

const HEADINGS = [
  "Work",
  "Tool",
  "Median",
  "Spread",
  "÷ Larder",
  "Client CPU",
  "Client peak",
  "Server CPU",
  "Server peak",
];

export async function describeMachine(): Promise<string> {
  const fileSystem = await run({ command: ["findmnt", "-no", "FSTYPE", "--target", tmpdir()] });
  return `${cpus()[0].model}, ${counted(availableParallelism(), "core")}, ` +
    `${
      formatSize(totalmem())
    } of memory, Linux ${release()}, ${fileSystem.trim()}, warm page cache.`;
}

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function formatTime(ms: number): string {
  return ms < SECOND ? `${Math.round(ms)} ms` : `${(ms / SECOND).toFixed(2)} s`;
}

function valuesOf(row: Row): number[] {
  return row.samples.map(({ value }) => value);
}

function usageCells(row: Row, side: "client" | "server"): string[] {
  const usages: Usage[] = row.samples.flatMap((sample) => sample[side] ?? []);
  if (usages.length === 0) return ["", ""];
  return [
    formatTime(median(usages.map(({ cpuMs }) => cpuMs))),
    formatSize(Math.max(...usages.map(({ peakBytes }) => peakBytes))),
  ];
}

function cells(row: Row, index: number, sameWork: Row[]): string[] {
  const format = row.unit === "ms" ? formatTime : formatSize;
  const values = valuesOf(row);
  const ours = sameWork.find(({ tool }) => tool === larder);
  return [
    index === 0 ? row.work : "",
    row.tool.name,
    format(median(values)),
    values.length > 1 ? `${format(Math.min(...values))} to ${format(Math.max(...values))}` : "",
    ours && ours !== row ? (median(values) / median(valuesOf(ours))).toFixed(2) : "",
    ...usageCells(row, "client"),
    ...usageCells(row, "server"),
  ];
}

function table(rows: string[][]): string[] {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows.toSpliced(1, 0, widths.map((width) => "-".repeat(width)))
    .map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`);
}

/** `setting` describes the machine and each tool. */
export function report(bench: Bench, setting: string[]): string {
  const byWork = [...Map.groupBy(bench.rows, ({ work }) => work).values()];
  return [
    ...table([HEADINGS, ...byWork.flatMap((rows) => rows.map(cells))]),
    "",
    `- ${
      counted(bench.runs, "run")
    } of each, interleaved. CPU time is the median, peak memory the highest.`,
    "- Every restore was compared with its source.",
    ...setting.map((line) => `- ${line}`),
  ].join("\n");
}
