# @package _global_
title: How low does blocking go, and who bears a rare loss?
sweep:
  k: [5, 9, 13, 17]
  sampling: rare
  cases:  # Two ISPs, of which the small one offers about a third of the load.
    - classes: {small: {load: 0.1}, large: {load: 0.2}}
    - classes: {small: {load: 0.13}, large: {load: 0.27}}
    - classes: {small: {load: 0.17}, large: {load: 0.33}}
    - classes: {small: {load: 0.2}, large: {load: 0.4}}
    - classes: {small: {load: 0.23}, large: {load: 0.47}}
solvers: [matching, wlex]
instances: 5000
