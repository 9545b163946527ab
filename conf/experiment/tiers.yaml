# @package _global_
title: Under rising load, what do gold, silver and bronze ISPs get for weights of 4, 2 and 1?
sweep:
  k: 9
  cases:  # The three tiers ask for the same, and differ only in weight.
    - classes:
        gold: {sessions: 2, load: 0.25, weight: 4}
        silver: {sessions: 2, load: 0.25, weight: 2}
        bronze: {sessions: 2, load: 0.25, weight: 1}
    - classes:
        gold: {sessions: 2, load: 0.3, weight: 4}
        silver: {sessions: 2, load: 0.3, weight: 2}
        bronze: {sessions: 2, load: 0.3, weight: 1}
    - classes:
        gold: {sessions: 2, load: 0.4, weight: 4}
        silver: {sessions: 2, load: 0.4, weight: 2}
        bronze: {sessions: 2, load: 0.4, weight: 1}
    - classes:
        gold: {sessions: 2, load: 0.5, weight: 4}
        silver: {sessions: 2, load: 0.5, weight: 2}
        bronze: {sessions: 2, load: 0.5, weight: 1}
    - classes:
        gold: {sessions: 2, load: 0.6, weight: 4}
        silver: {sessions: 2, load: 0.6, weight: 2}
        bronze: {sessions: 2, load: 0.6, weight: 1}
    - classes:
        gold: {sessions: 2, load: 0.8, weight: 4}
        silver: {sessions: 2, load: 0.8, weight: 2}
        bronze: {sessions: 2, load: 0.8, weight: 1}
    - classes:
        gold: {sessions: 2, load: 1.0, weight: 4}
        silver: {sessions: 2, load: 1.0, weight: 2}
        bronze: {sessions: 2, load: 1.0, weight: 1}
solvers: [matching, wlex]
instances: 3000
