name: cc
description: Constant 1C, the paper's baseline.
conditioning:
  discharge: {c_rate: 0.5}
  hold_until: {c_rate: 0.02}
  max_hold_s: 7200.0
  rest_s: 1800.0
sample_period_s: 1.0
steps:
- {c_rate: 1.0, duration_s: 600.0}
