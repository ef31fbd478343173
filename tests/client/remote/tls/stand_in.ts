/** A server that answers as little of Larder's protocol as TLS and `login` need. */
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import type { AddressInfo } from "node:net";

export const TOKEN = "the-laptop-token";

const answer: http.RequestListener = (request, response) => {
  const isKnown = request.headers.authorization === `Bearer ${TOKEN}`;
  response.writeHead(isKnown ? 200 : 401, { "content-type": "application/json" });
  response.end(JSON.stringify(
    isKnown
      ? { name: "laptop", role: "backup", prefix: "laptop" }
      : { code: "unauthorized", message: "No.", hint: "Sign in." },
  ));
};

/** Speaks plain HTTP if it is given no options. */
export async function standIn(options?: https.ServerOptions, listener = answer, port = 0) {
  const server = options ? https.createServer(options) : http.createServer();
  const seen: { path?: string; authorization?: string; port?: number }[] = [];
  server.on("request", ({ url, headers, socket }) => {
    seen.push({ path: url, authorization: headers.authorization, port: socket.remotePort });
  }).on("request", listener);
  await once(server.listen(port, "127.0.0.1"), "listening");
  port = (server.address() as AddressInfo).port;
  const close = () => {
    server.closeAllConnections();
    return new Promise<void>((resolve) => server.close(() => resolve()));
  };
  const url = `${options ? "https" : "http"}://127.0.0.1:${port}`;
  return { url, port, seen, close, [Symbol.asyncDispose]: close };
}
