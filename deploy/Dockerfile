# Build from the repository's root: docker build --file deploy/Dockerfile --tag wearcast:0.3.0 .
FROM python:3.14-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE* ./
COPY models models
COPY streams streams
RUN python -m venv /opt/wearcast \
    && /opt/wearcast/bin/pip install --no-cache-dir --constraint constraints.txt .
# With WEARCAST_COMPILED, code is made for any processor of this family: on x86-64, with AVX2.
RUN WEARCAST_COMPILED=/opt/wearcast/compiled NUMBA_CACHE_DIR=/opt/wearcast/compiled \
    /opt/wearcast/bin/wearcast compile

FROM python:3.14-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data wearcast \
    && install --directory --owner wearcast --group wearcast /data /fleet
COPY --from=build /opt/wearcast /opt/wearcast
# What is compiled later goes beside the state, so the rest of the file system can be read-only.
ENV PATH=/opt/wearcast/bin:$PATH \
    NUMBA_CACHE_DIR=/data/compiled \
    PYTHONUNBUFFERED=1 \
    WEARCAST_COMPILED=/opt/wearcast/compiled \
    WEARCAST_DATA_DIR=/data/state \
    WEARCAST_LISTEN=0.0.0.0:9480
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 9480
ENTRYPOINT ["wearcast"]
CMD ["--help"]
