# @package _global_
title: How many converters does a node need, of what range, and who loses when they run short?
sweep:
  wavelengths: 32
  conversion: [circular, full]
  k: 5
  classes:
    small: {sessions: 11, load: 0.2}
    large: {load: 0.4}
  cases:  # The same converters per port: each fibre has its own, or eight fibres share theirs.
    - {ports: 1, budget: [0, 2, 4, 5, 6, 7, 8, 10, 12]}
    - {ports: 8, budget: [0, 16, 32, 40, 48, 56, 64, 80, 96]}
solvers: [random_matching, wlex]
baseline: random_matching
instances: 8000
