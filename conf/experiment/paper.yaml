# @package _global_
title: The paper's two configurations, under both readings of its text
sweep:
  cases:
    - {wavelengths: 1024, k: 4}
    - {wavelengths: 2048, k: 6}
  conversion: [fanin, fanout]
  traffic: uniform
instances: 5000
