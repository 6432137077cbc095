name: adaptive
description: The steps of default after brief conditioning, then on along a whole cycle only while
  the result is open.
conditioning:
  discharge: {c_rate: 1.0}
  max_hold_s: 0.0
  rest_s: 300.0
sample_period_s: 1.0
steps:
- {c_rate: 1.0, duration_s: 120.0}
- {c_rate: 0.5, duration_s: 60.0}
- {c_rate: 1.0, duration_s: 240.0}
- {c_rate: 0.0, duration_s: 60.0}
- {c_rate: 1.0, duration_s: 60.0}
- {c_rate: 0.5, duration_s: 60.0}
cycle:
  charge: {c_rate: 0.7}
  discharge: {c_rate: 0.5}
  hold_until: {c_rate: 0.02}
  max_hold_s: 14400.0
  rest_s: 600.0
  leave_at: 0.3
  checkpoint_every: 0.09
