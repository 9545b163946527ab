defaults:
  - _self_
  - executor: local

sweep:                    # each key takes one value or a list; lists are crossed into points
  wavelengths: 64         # outputs
  conversion: circular    # none, full, interval, circular, fanout, fanin or table
  k: 3                    # conversion degree
  traffic: bernoulli      # uniform, bernoulli, bursty, waveband or trace
  sessions: 12
  load: 1.0               # mean channels offered per output
  skew: 0.0               # session i gets a share proportional to (i + 1)^-skew
  fibers: 16              # input fibres, for bernoulli and bursty
  duty: 0.25              # chance that a session is on, for bursty
  band: 0.25              # share of the wavelengths that a session keeps to, for waveband
  trace: null             # your file of slot, session, wavelength, for traffic=trace
  table: null             # your file of from, to, for conversion=table
  first_wavelength: 0     # the number that those files give the first wavelength
  cases: []               # mappings of values that go together, crossed with the rest
solvers: [matching, lex, wlex]
instances: null           # per point; null is 1000, or the whole of a trace
seed: 0
precision: null           # stop a point at this relative half-width on blocking; instances is the cap
output: null              # folder or URI; null is a new folder under outputs/; a run there is continued
backend: auto             # auto, numpy or cupy
title: null               # heads the report
