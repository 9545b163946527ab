# @package _global_
title: What does fair scheduling gain over session-blind scheduling?
sweep:
  traffic: [bernoulli, bursty, waveband]
  sessions: [4, 12, 32]
  skew: [0, 0.5, 1, 1.5, 2]
  load: 1.2
instances: 10000
