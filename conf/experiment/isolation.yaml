# @package _global_
title: When one ISP floods the fibre, what do the small ones lose?
sweep:
  classes:
    small: {sessions: 11, load: 0.6}
    hog: {sessions: 1, load: [0.2, 0.4, 0.6, 0.8, 1.0, 1.25, 1.5, 1.75, 2.0]}
solvers: [matching, wlex]
instances: 4000
