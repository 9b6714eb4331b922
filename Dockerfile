# The server, over gRPC and HTTP. docs/http.md says how to run it.
FROM python:3.13-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY coverindex /source/coverindex
RUN python -m venv --without-pip /opt/venv
RUN python -m pip --python /opt/venv/bin/python install --no-cache-dir --no-compile "/source[http]"
# A cached kernel may be tied to its source's time, of which an image keeps only whole seconds.
RUN find /opt/venv -name "*.py" -exec touch -d 2020-01-01 {} +
RUN /opt/venv/bin/python -m compileall -q -j 0 -x "/tests/" /opt/venv/lib

FROM python:3.13-slim
RUN useradd --uid 10001 --create-home coverindex && install -d -o coverindex /data /opt/kernels
COPY --from=build /opt/venv /opt/venv
COPY tools/compile_kernels.py /opt/compile_kernels.py
ENV PATH=/opt/venv/bin:$PATH NUMBA_CACHE_DIR=/opt/kernels
USER 10001
WORKDIR /data
RUN python /opt/compile_kernels.py
VOLUME /data
EXPOSE 8080 50051
# On another kind of CPU than the build's, the first start compiles the kernels again.
HEALTHCHECK --start-period=5m CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:8080'); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["coverindex"]
CMD ["serve", "/data/index", "--listen", "0.0.0.0:50051", "--http", "0.0.0.0:8080"]
