# @package _global_
# Then: lexbatch size RUN --target 1e-4 --cost k=1,delays=3 --out design.pdf
title: Which buys a low loss more cheaply, conversion range or delay lines?
sweep:
  wavelengths: 16
  k: [1, 2, 3, 5, 7, 16]
  load: 0.8
  delays: [0, 1, 2, 3, 4, 6]
  warmup: 120
  slots: 400
solvers: [wlex]
instances: 500
