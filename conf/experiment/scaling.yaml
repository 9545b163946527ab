# @package _global_
title: How does each solver's time grow with size?
sweep:
  wavelengths: [64, 256, 1024, 4096, 16384]
  conversion: [fanin, fanout, circular]
  k: 4
  traffic: uniform
# With the extra `flow`, flow_lex and flow_wlex can join these.
solvers: [first_fit, matching, lex, wlex, published_lex, published_wlex]
instances: 300
