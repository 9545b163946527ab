# @package _global_
title: How does blocking grow with load, for each conversion degree?
sweep:
  conversion: [none, circular, full]
  k: [2, 3, 5, 9]
  load: [0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2]
solvers: [matching]  # lex and wlex block exactly as many channels
precision: 0.02
instances: 200000
