FROM denoland/deno:2.9.6

WORKDIR /app
COPY deno.json deno.lock server.ts ./
COPY lib lib
RUN deno cache --frozen server.ts lib/store/chunks/compress_worker.ts \
  && mkdir /data \
  && chown -R deno:deno /data "$DENO_DIR"

USER deno
# The server notes its address under XDG_STATE_HOME, where the health check finds it.
ENV LARDER_DATA=/data LARDER_HOST=0.0.0.0 LARDER_PORT=9090 XDG_STATE_HOME=/tmp DENO_NO_UPDATE_CHECK=1
VOLUME /data
EXPOSE 9090

HEALTHCHECK --interval=1m --timeout=10s --start-period=1m \
  CMD ["deno", "run", "--cached-only", "--frozen", "--allow-all", "server.ts", "health"]

ENTRYPOINT ["deno", "run", "--cached-only", "--frozen", "--allow-all", "server.ts"]
