"""Another job on a cluster. It takes as many cores of a node marked `wanted` as the file `wanted` says.

It keeps `held` up to date with the number that it has, and `demand` with the queued requests for one core, which is
what an autoscaler would be told.
"""

import sys
import time
from pathlib import Path

import ray
from ray.autoscaler.v2.sdk import get_cluster_resource_state
from ray.experimental.internal_kv import internal_kv_get_gcs_client


@ray.remote(num_cpus=1, resources={"wanted": 1})
class Holder:
    def placed(self):
        pass


ray.init(sys.argv[1])
holders = {}
while True:
    wanted = int(Path("wanted").read_text() or len(holders))
    while len(holders) > wanted:
        ray.kill(holders.popitem()[1])
    while len(holders) < wanted:
        holder = Holder.remote()
        holders[holder.placed.remote()] = holder
    held = ray.wait(list(holders), num_returns=len(holders), timeout=0)[0]
    pending = get_cluster_resource_state(internal_kv_get_gcs_client()).pending_resource_requests
    Path("demand").write_text(str(sum(each.count for each in pending if each.request.resources_bundle == {"CPU": 1})))
    Path("held").write_text(str(len(held)))
    time.sleep(0.5)
