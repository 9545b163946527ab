# @package _global_
title: Does a bursty ISP get its share when fairness remembers the past?
sweep:
  conversion: full
  traffic: bursty
  burst: 4
  classes:
    bursty: {sessions: 3, load: 0.25, duty: 0.25}
    steady: {sessions: 9, load: 0.75, duty: 1}
  memory: [0, 4, 16, 64, 128, 256]
  warmup: 800
  slots: 400
solvers: [random_matching, wlex]
baseline: random_matching
instances: 200
