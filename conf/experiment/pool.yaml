# @package _global_
title: How many shared converters does a fibre need, and who loses when there are too few?
# For fairness, +experiment=node is the better study: a pool never tunes a converter to a busy wavelength.
sweep:
  conversion: pool
  pool: [0, 4, 8, 12, 16, 20, 24]
  classes:
    small: {load: 0.25}
    large: {load: 0.55}
solvers: [random_matching, wlex]
baseline: random_matching
instances: 40000
