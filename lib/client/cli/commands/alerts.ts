import { printable } from "../../../core/text.ts";
import { print } from "../../../system/program.ts";
import type { ClientContext } from "../context.ts";
import { jsonLine } from "../output.ts";

export async function runDismiss({ api, json }: ClientContext, id: string): Promise<void> {
  const alert = await api.dismiss(id);
  if (json) return void print(jsonLine(alert));
  const pin = alert.restorePoint
    ? ` The restore point ${alert.restorePoint} stays pinned until \`larder unpin\`.`
    : "";
  print(printable(`Dismissed the ${alert.type} alert ${alert.id}.${pin}`));
}

export async function runTestAlert({ api, json }: ClientContext): Promise<void> {
  await api.sendTestAlert();
  print(json ? jsonLine({ sent: true }) : "The webhook took the test alert.");
}
