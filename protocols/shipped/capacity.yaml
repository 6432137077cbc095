name: capacity
description: A charge from empty to full and a measuring discharge, both at C/2 and held to C/50.
conditioning:
  discharge: {c_rate: 0.5}
  hold_until: {c_rate: 0.02}
  max_hold_s: 7200.0
  rest_s: 600.0
sample_period_s: 1.0
steps:
- {c_rate: 0.5, duration_s: 600.0}
cycle:
  charge: {c_rate: 0.5}
  discharge: {c_rate: 0.5}
  hold_until: {c_rate: 0.02}
  max_hold_s: 14400.0
  rest_s: 600.0
  leave_at: 0.3
