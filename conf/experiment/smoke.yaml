# @package _global_
title: Does it run here?
sweep:
  wavelengths: 32
  k: [1, 3]
  load: [0.8, 1.2]
instances: 200
