# @package _global_
title: How much conversion does a recorded trace need?
sweep:
  traffic: trace
  trace: ${lexbatch.example:trace.csv}  # made-up requests
  wavelengths: 16
  conversion: [none, circular, full]
  k: [2, 3, 5]
