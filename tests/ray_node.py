"""One node of a cluster on loopback, started as `ray.cluster_utils` starts it but in a process of its own.

`ray start --address` is not available while Ray is held to loopback.
"""

import json
import signal
import sys

from ray._private.node import Node
from ray._private.parameter import RayParams

settings = json.loads(sys.argv[1])
fixed = {"object_store_memory": 100 << 20, "min_worker_port": 0, "max_worker_port": 0, "node_manager_port": 0}
quiet = {"include_dashboard": False, "include_log_monitor": False, "no_monitor": True, "dashboard_agent_listen_port": 0}
node = Node(RayParams(**settings, **fixed, **quiet), head="gcs_address" not in settings)
print("started", flush=True)
signal.pause()
