# Join a running Ray cluster.
name: cluster
address: auto  # or the head node's host:port
workers: null  # a cap, and what an autoscaler is asked for; null takes every core, and asks for more
wait: 600      # seconds without any worker before the run gives up
