name: default
description: Steps for the least SOH error, up to 1C. Designed for the LG M50 with
  seed 0.
conditioning:
  discharge: {c_rate: 0.5}
  hold_until: {c_rate: 0.02}
  max_hold_s: 7200.0
  rest_s: 1800.0
sample_period_s: 1.0
steps:
- {c_rate: 1.0, duration_s: 120.0}
- {c_rate: 0.5, duration_s: 60.0}
- {c_rate: 1.0, duration_s: 240.0}
- {c_rate: 0.0, duration_s: 60.0}
- {c_rate: 1.0, duration_s: 60.0}
- {c_rate: 0.5, duration_s: 60.0}
