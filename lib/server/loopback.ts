import { isIPv4 } from "node:net";

/** Whether only this machine can reach a host. An IPv6 address comes without brackets. */
export function isLoopback(host: string): boolean {
  if (isIPv4(host)) return host.startsWith("127.");
  return host.toLowerCase() === "localhost" || URL.parse(`http://[${host}]`)?.hostname === "[::1]";
}
