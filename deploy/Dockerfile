# Build from the root of the repository: docker build -f deploy/Dockerfile -t isosketch:1.1.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md constraints.txt ./
COPY service service
RUN python -m venv /opt/isosketch \
 && /opt/isosketch/bin/pip install --no-cache-dir --constraint constraints.txt .
# Numba uses these only on the same CPU model, with the same features. On any other, it compiles its own.
RUN NUMBA_CACHE_DIR=/opt/isosketch/kernels /opt/isosketch/bin/python -m isosketch.api.warmup \
 && chmod -R a+rX /opt/isosketch/kernels
COPY deploy/entrypoint.sh /opt/isosketch/

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin isosketch \
 && install --directory --owner isosketch --group isosketch /data
COPY --from=build /opt/isosketch /opt/isosketch
# The host :: means every IPv6 and IPv4 address, or only IPv4 where the kernel has no IPv6.
ENV PATH=/opt/isosketch/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    ISOSKETCH_HOST=:: \
    ISOSKETCH_DATA_DIR=/data
USER 10001:10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s \
  CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.getenv('ISOSKETCH_PORT', 8000))); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["sh", "/opt/isosketch/entrypoint.sh"]
CMD ["serve"]
