# @package _global_
title: Do policers keep guarantees under heavy-tailed traffic? (parts of your own)
sweep:
  wavelengths: 16
  sessions: 4
  traffic: example_parts:on_off
  duty: 0.5
  load: [0.4, 0.6, 0.8, 1.0]
  policy: [none, "example_parts:token_bucket", "example_parts:trunk_reservation"]
  params: {shape: 1.5, tokens: 4, depth: 8, reserve: 2, promised: 3}
  warmup: 50
  slots: 50
solvers: [matching, wlex, "example_parts:request_grant_accept"]
metrics: ["example_parts:broken_guarantees"]
instances: 40
