defaults:
  - _self_
  - executor: auto

sweep:                    # each key takes one value or a list; lists are crossed into points
  wavelengths: 64         # outputs of each port
  conversion: circular    # none, full, interval, circular, fanout, fanin, table or pool
  k: 3                    # conversion degree
  pool: 8                 # converters that the fibre's channels share, for conversion=pool
  ports: 1                # output fibres that are solved together
  budget: null            # converters that those fibres share; null is as many as they need
  traffic: bernoulli      # uniform, bernoulli, bursty, waveband, trace, or your own as module:function
  sessions: 12
  load: 1.0               # mean channels offered per output
  skew: 0.0               # session i gets a share proportional to (i + 1)^-skew
  fibers: 16              # input fibres, for bernoulli and bursty
  duty: 0.25              # chance that a session is on, for bursty
  band: 0.25              # share of the wavelengths that a session keeps to, for waveband
  burst: null             # mean slots for which a session stays on, for bursty; null draws each slot anew
  trace: null             # your file of slot, session, wavelength, for traffic=trace
  scale: null             # multiplies that file's counts, which may then have fractions
  table: null             # your file of from, to, for conversion=table
  first_wavelength: 0     # the number that those files give the first wavelength
  classes: null           # in place of sessions, load and skew: {name:{sessions:1,load:0.5,weight:1}, ...}
  weights: null           # your file of session, weight, for traffic=trace
  contracts: null         # your file of session, priority, guarantee, ceiling, isp, for traffic=trace
  sampling: plain         # plain; rare draws only slots that block; auto picks the better for each point
  fairness: allocation    # what fair solvers even out: allocation, or loss, the share of its channels that a session loses
  memory: 0               # fairness counts what each session got in this many earlier slots
  holding: 1.0            # mean slots for which a served channel keeps its output
  delays: 0               # delay lines: a channel may leave up to this many slots late
  slots: null             # consecutive slots that an instance measures; null is 1, or enough for the three keys above; all is a whole trace
  warmup: null            # slots that it runs first and discards; null is 0, or enough for them
  policy: none            # your own, as module:function: it gives head starts, and may turn channels away
  params: null            # your own keys, which your functions read from point: {name:[1,2], ...}
  cases: []               # mappings of values that go together, crossed with the rest
solvers: [matching, lex, wlex]
metrics: []               # your own, as module:function: each becomes a column, with an interval
baseline: matching        # the solver that the _diff columns compare with
instances: null           # per point; null is 1000 (down to 100 long sequences), or the whole of a trace
seed: 0
precision: null           # stop a point at this relative half-width on blocking, also each class's; instances is the cap
rows: true                # false stores only the sums, and no row for each instance
report: true              # false writes the summaries, but no page and no figures; `lexbatch report` can add them
encoding: null            # of your text files, if not UTF-8: cp1250, cp932, ...
unit: null                # THz or nm, if your files give channels so and not by number
spacing: null             # of the grid of those channels, in GHz; null is 100
columns: null             # of your trace, by role: {slot:TITLE,session:TITLE,wavelength:null,duration:TITLE}
slot_length: null         # cuts its times into slots: 5min, 250ms, or a number in the column's own unit
output: null              # folder or URI; null is a new folder under outputs/; a run there is continued
backend: auto             # auto, numpy or cupy
title: null               # heads the report
