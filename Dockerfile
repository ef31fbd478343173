FROM denoland/deno:2.9.6

WORKDIR /app
COPY deno.json deno.lock server.ts ./
COPY lib lib
RUN deno cache --frozen server.ts lib/store/cold/compress_worker.ts \
  && mkdir /data \
  && chown -R deno:deno /data "$DENO_DIR"

USER deno
ENV LARDER_DATA=/data LARDER_HOST=0.0.0.0 LARDER_PORT=9090 DENO_NO_UPDATE_CHECK=1
VOLUME /data
EXPOSE 9090

# With TLS, replace this check: it speaks plain HTTP.
HEALTHCHECK --interval=1m --timeout=10s --start-period=1m CMD ["deno", "eval", \
  "Deno.exit((await fetch(`http://127.0.0.1:${Deno.env.get('LARDER_PORT')}/health`)).ok ? 0 : 1)"]

ENTRYPOINT ["deno", "run", "--cached-only", "--frozen", \
  "--allow-read", "--allow-write", "--allow-net", "--allow-env", "--allow-sys", "server.ts"]
