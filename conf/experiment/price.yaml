# @package _global_
title: How many more converters does fairness need than the thriftiest maximum matching?
sweep:
  k: [3, 9]
  load: [0.5, 0.7, 0.9, 1.1, 1.3]
solvers: [matching_min_conversions, wlex_min_conversions]
baseline: matching_min_conversions
instances: 5000
