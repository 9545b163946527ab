# @package _global_
title: Which policy protects small ISPs from a hog that splits, and which helps bursty ISPs?
sweep:
  conversion: full
  memory: 256
  warmup: 800
  slots: 400
  cases:
    # A hog that has split into 40 sessions: first with no policy, and then with each in turn.
    - classes: {small: {sessions: 11, load: 0.6}, hog: {sessions: 40, load: 2}}
      fairness: [allocation, loss]
    - classes: {small: {sessions: 11, load: 0.6, guarantee: [4, 6]}, hog: {sessions: 40, load: 2}}
    - classes: {small: {sessions: 11, load: 0.6, priority: 1}, hog: {sessions: 40, load: 2}}
    - classes: {small: {sessions: 11, load: 0.6}, hog: {sessions: 40, load: 2, isps: 1}}
    - classes: {small: {sessions: 11, load: 0.6}, hog: {sessions: 40, load: 2, isps: 1, ceiling: 16}}
    # Bursty and steady ISPs with the same mean demand.
    - classes: {bursty: {sessions: 3, load: 0.25, duty: 0.25}, steady: {sessions: 9, load: 0.75, duty: 1}}
      traffic: bursty
      burst: 4
      fairness: [allocation, loss]
solvers: [wlex]
baseline: wlex
instances: 60
