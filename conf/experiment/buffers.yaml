# @package _global_
title: How many delay lines does a fibre need, and how long do its channels wait?
sweep:
  wavelengths: 8
  conversion: [none, circular, full]
  k: [2, 3]
  load: 0.95
  delays: [0, 1, 2, 3, 4, 5, 6]
  warmup: 200
  slots: 300
solvers: [wlex]
instances: 300
