# @package _global_
title: Blocking and fairness down to rare events (120 million instances; add executor=cluster)
sweep:
  wavelengths: [32, 96]
  k: [3, 5, 9, 17]
  load: [0.5, 0.6, 0.7, 0.85, 1.0]
  skew: [0, 1, 2]
instances: 1000000
