#!/usr/bin/env bash
#SBATCH --job-name=lexbatch
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=02:00:00
#SBATCH --signal=B:TERM@120
#
# Run a sweep on a Ray cluster that lasts as long as this job. With lexbatch's environment active:
#
#     sbatch --nodes=8 jobs/slurm.sbatch +experiment=cluster output=outputs/large
#
# Two minutes before the time limit the run stops cleanly, and the same command continues it.
set -euo pipefail

export RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN
export RAY_TMPDIR=/tmp/lexbatch-$SLURM_JOB_ID  # on each node's own disk, and short enough for Ray's sockets
head=$(python -c 'import ray; print(ray.util.get_node_ip_address())')
port=$((20000 + SLURM_JOB_ID % 10000))

# Ray would count the machine's cores and memory, not the job's. Each node expands this for itself.
# shellcheck disable=SC2016
start='exec ray start --block --num-cpus="$SLURM_CPUS_ON_NODE" --object-store-memory=1000000000 "$@"'

nodes=()
trap 'kill "${nodes[@]}" 2>/dev/null || true; wait; rm -rf "$RAY_TMPDIR"' EXIT
bash -c "$start" ray --head --node-ip-address="$head" --port="$port" --include-dashboard=false >/dev/null &
nodes+=($!)
until [ -s "$RAY_TMPDIR/ray/ray_current_cluster" ]; do
  kill -0 "${nodes[0]}" 2>/dev/null || { echo "error: Ray's head node did not start." >&2; exit 1; }
  sleep 1
done

others=$((SLURM_JOB_NUM_NODES - 1))
if [ "$others" -gt 0 ]; then
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --whole --no-kill --kill-on-bad-exit=0 \
    --wait=0 bash -c "$start" ray --address="$head:$port" >/dev/null &
  nodes+=($!)
fi

# A job that is requeued keeps its number, and so continues its run.
[[ " $*" == *" output="* ]] || set -- "$@" "output=outputs/slurm-$SLURM_JOB_ID"
python -m lexbatch executor=cluster executor.address="$head:$port" "$@" &
driver=$!
trap 'kill "$driver"' TERM
wait "$driver" || wait "$driver"  # The first wait also returns when a signal arrives.
