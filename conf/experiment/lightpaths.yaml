# @package _global_
title: How much conversion do lightpaths that last need?
sweep:
  wavelengths: 16
  conversion: [none, circular, full]
  k: [3, 5, 9]
  load: [0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
  holding: 10
  slots: 200
solvers: [wlex]
instances: 600
