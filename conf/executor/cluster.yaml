# Join a running Ray cluster.
name: cluster
address: auto  # or the head node's host:port
workers: null  # null is one for each core of each node
wait: 600      # seconds without any worker before the run gives up
