#!/usr/bin/env bash
# Run a sweep on a running Ray cluster, through its job server. Every node needs lexbatch[cluster] installed.
#
#     RAY_API_SERVER_ADDRESS=http://127.0.0.1:8265 jobs/submit.sh +experiment=cluster output=s3://bucket/large
#
# Set UPLOAD to a folder to send it along as the working folder: for traces, experiments and schedulers.
set -euo pipefail

: "${RAY_API_SERVER_ADDRESS:?must name the job server, as in http://127.0.0.1:8265}"
if [[ ! " $*" =~ \ output=(/|[a-z0-9]+://) ]]; then
  echo "error: Add output=URI, or output=/PATH on the head node. A job's working folder does not last." >&2
  exit 2
fi

exec ray job submit ${UPLOAD:+--working-dir "$UPLOAD"} -- python -m lexbatch executor=cluster "$@"
