#!/usr/bin/env bash
#SBATCH --job-name=lexbatch
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --no-kill
#SBATCH --time=02:00:00
#SBATCH --signal=B:TERM@120
#
# Run a sweep on a Ray cluster that lasts as long as this job. With lexbatch's environment active:
#
#     sbatch --nodes=8 jobs/slurm.sbatch +experiment=cluster output=outputs/large
#
# Two minutes before the time limit the run stops cleanly, and the same command continues it.
# --mem=0 asks for all of each node's memory, which --exclusive does not. --no-kill lets the job outlive a lost node.
set -euo pipefail

export RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN
# Both are on each node's own disk. Kernels that one kind of CPU has compiled can crash another.
export RAY_TMPDIR=/tmp/lexbatch-$SLURM_JOB_ID  # short enough for Ray's sockets
export NUMBA_CACHE_DIR=$RAY_TMPDIR/numba

own_address() { python -c 'import ray; print(ray.util.get_node_ip_address())'; }

# Be a node of the cluster until SIGTERM, and then leave nothing on this machine.
serve() {
  # Ray would count the machine's cores and memory, not the job's.
  ray start --block --num-cpus="$SLURM_CPUS_ON_NODE" --object-store-memory=1000000000 \
    --node-ip-address="$(own_address)" "$@" >/dev/null &
  trap 'trap "" TERM; kill $! 2>/dev/null || true; wait; rm -rf "$RAY_TMPDIR"' EXIT
  trap 'exit 0' TERM
  wait $!
}
export -f own_address serve

port=$((20000 + SLURM_JOB_ID % 10000))
address=$(own_address):$port
serve --head --port="$port" --include-dashboard=false &
head=$!
# In an array, one element has the number of the whole array, and scancel on that would signal every element.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
# scancel reaches the other nodes' shells, and Slurm logs their step as cancelled. Ending srun would kill them
# before they had cleaned up.
trap 'scancel --quiet --signal=TERM "${job:-$SLURM_JOB_ID}" || true; kill "$head" 2>/dev/null || true; wait' EXIT
until [ -s "$RAY_TMPDIR/ray/ray_current_cluster" ]; do
  kill -0 "$head" 2>/dev/null || { echo "error: Ray's head node did not start." >&2; exit 1; }
  sleep 1
done

others=$((SLURM_JOB_NUM_NODES - 1))
if [ "$others" -gt 0 ]; then
  # Under sbatch --export=NONE, the step would lack the token and the functions above unless it has --export=ALL.
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --whole --no-kill --kill-on-bad-exit=0 \
    --wait=0 --export=ALL bash -c 'serve "$@"' serve --address="$address" &
fi

# A job that is requeued keeps its number, and so continues its run.
[[ " $*" == *" output="* ]] || set -- "$@" "output=outputs/slurm-$SLURM_JOB_ID"
python -m lexbatch executor=cluster executor.address="$address" "$@" &
driver=$!
trap 'kill "$driver"' TERM
wait "$driver" || wait "$driver"  # The first wait also returns when a signal arrives.
