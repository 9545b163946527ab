# The image for rayjob.yaml. From the root of a checkout:
#
#     docker build -f jobs/Dockerfile -t lexbatch .
#
# For GPU nodes, add --build-arg EXTRAS=cluster,cuda12 (or cuda13).
FROM python:3.12-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

ARG EXTRAS=cluster
COPY pyproject.toml README.md /src/
COPY conf /src/conf
COPY lexbatch /src/lexbatch
# The job names this version of Ray.
RUN pip install --no-cache-dir "/src[${EXTRAS}]" "ray==2.61.0"

RUN useradd --create-home lexbatch
USER lexbatch
WORKDIR /home/lexbatch
ENV RAY_USAGE_STATS_ENABLED=0
