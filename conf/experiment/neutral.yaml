# @package _global_
title: What does fair scheduling gain over a matching that favours no channel?
sweep:
  k: 9
  traffic: [bernoulli, waveband]
  sessions: [4, 8, 16, 32]
  load: 1.2
solvers: [random_matching, matching, wlex]  # What matching gains or loses comes from its order of wavelengths alone.
baseline: random_matching
instances: 5000
