FROM python:3.11-slim-bookworm AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY deploy/requirements.txt .
RUN python -m venv /opt/dstec && /opt/dstec/bin/pip install --no-deps --requirement requirements.txt
COPY pyproject.toml README.md ./
COPY service service
RUN /opt/dstec/bin/pip install --no-deps . && /opt/dstec/bin/pip check

FROM python:3.11-slim-bookworm
COPY --from=build /opt/dstec /opt/dstec
COPY deploy/snapshot.py /opt/dstec/bin/dstec-snapshot
# With a broker named, nothing is written, so the root file system can be read-only.
# Without one, mount a volume on /data for the embedded broker and the drop folder.
RUN install --directory --owner=10001 --group=10001 /data
ENV PATH=/opt/dstec/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    OPENBLAS_NUM_THREADS=1 \
    MALLOC_ARENA_MAX=2
WORKDIR /data
USER 10001:10001
EXPOSE 8080
ENTRYPOINT ["dstec"]
CMD ["run", "--http", "0.0.0.0:8080"]
