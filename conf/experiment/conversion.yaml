# @package _global_
title: How much conversion is enough?
sweep:
  conversion: [interval, circular, full]
  k: [1, 2, 3, 5, 7, 9, 13, 17]
  load: [0.7, 0.85, 1.0]
solvers: [matching]  # lex and wlex block exactly as many channels
precision: 0.02
instances: 100000
