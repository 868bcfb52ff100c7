# Build from the project's root: docker build -f docker/Dockerfile -t hrs-cache .

FROM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY hrs_cache hrs_cache
COPY operators operators
COPY pipeline pipeline
RUN python -m venv /opt/hrs && /opt/hrs/bin/pip install --no-cache-dir .

FROM python:3.12-slim-bookworm AS base
COPY --from=build /opt/hrs /opt/hrs
ENV PATH=/opt/hrs/bin:$PATH PYTHONUNBUFFERED=1
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --create-home hrs && install -d -o hrs -g hrs /data
WORKDIR /data

# nginx runs as the agent's user, so the two share the cache folder with no further set-up.
FROM base AS edge
RUN apt-get update \
    && apt-get install -y --no-install-recommends nginx \
    && rm -rf /var/lib/apt/lists/*
COPY docker/nginx.conf /etc/hrs/nginx.conf
USER 10001
CMD ["nginx", "-c", "/etc/hrs/nginx.conf"]

FROM base AS hrs
USER 10001
CMD ["hrs", "--help"]
