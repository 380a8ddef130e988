# From the repository's root: docker build -f deploy/container/Dockerfile -t gridtrack:0.1.0 .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY LICENSE README.md pyproject.toml constraints.txt ./
COPY estimator estimator
COPY daemon daemon
COPY config config
RUN python -m venv /opt/gridtrack \
    && /opt/gridtrack/bin/pip install --no-cache-dir --constraint constraints.txt .
# These kernels serve hosts with the build host's CPU. Others compile their own into the volume.
RUN NUMBA_CACHE_DIR=/opt/gridtrack/kernels \
    /opt/gridtrack/bin/python -c "from gridtrack.rehearsal import warm_up; warm_up()" \
    && cat /proc/sys/kernel/random/uuid > /opt/gridtrack/kernels/build-id \
    && cp -R config /opt/gridtrack/examples \
    && chmod -R a+rX /opt/gridtrack

FROM ${BASE}
RUN groupadd --gid 10001 gridtrack \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/gridtrack gridtrack \
    && install -d -o 10001 -g 10001 /var/lib/gridtrack
COPY --from=build /opt/gridtrack /opt/gridtrack
COPY deploy/container/entrypoint.sh /opt/gridtrack/entrypoint.sh
ENV PATH=/opt/gridtrack/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/gridtrack/kernels \
    GRIDTRACK_STATE__PATH=/var/lib/gridtrack/state.db \
    GRIDTRACK_HTTP__HOST=0.0.0.0 \
    GRIDTRACK_HTTP__PORT=9750
USER 10001:10001
WORKDIR /var/lib/gridtrack
VOLUME /var/lib/gridtrack
EXPOSE 9750
# http.client, because urllib would send the request to a proxy named in the environment.
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["python", "-c", \
    "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['GRIDTRACK_HTTP__PORT'])); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["/bin/sh", "/opt/gridtrack/entrypoint.sh"]
CMD ["run", "/etc/gridtrack/gridtrack.toml"]
