# @package _global_
title: How often, and by how much, do the published algorithms miss the optimum?
sweep:
  wavelengths: 1024
  k: 4
  conversion: [fanin, fanout, circular, interval]
  sessions: [2, 4, 12, 48, 256]
  traffic: uniform
solvers: [matching, published_lex, published_wlex, wlex]
instances: 1000
