# @package _global_
title: How many wavelength converters does a fibre need?
sweep:
  k: [2, 3, 5, 9, 17]
  load: [0.5, 0.8, 1.1]
solvers: [matching, wlex, wlex_min_conversions]
instances: 5000
