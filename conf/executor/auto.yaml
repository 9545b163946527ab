# Threads in this process at once, and Ray on this machine when that pays.
name: auto
workers: null  # null is one for each core
