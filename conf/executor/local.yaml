# Ray on this machine, on loopback only.
name: local
workers: null  # null is one for each core
