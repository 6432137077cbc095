name: as-found
description: 600 s of steps from the charge that the cell arrives with, then on to empty and to full
  only while the result is open.
arrival:
  rest_s: 20.0
  ranges:
  - low: 0.0
    high: 0.03
    steps:
    - {c_rate: 1.0, duration_s: 120.0}
    - {c_rate: 0.5, duration_s: 60.0}
    - {c_rate: 1.0, duration_s: 420.0}
  - low: 0.03
    high: 0.25
    steps:
    - {c_rate: -1.0, duration_s: 480.0}
    - {c_rate: 0.0, duration_s: 60.0}
    - {c_rate: -1.0, duration_s: 60.0}
  - low: 0.25
    high: 0.6
    steps:
    - {c_rate: -1.0, duration_s: 420.0}
    - {c_rate: -0.5, duration_s: 60.0}
    - {c_rate: -1.0, duration_s: 120.0}
sample_period_s: 1.0
steps:
- {c_rate: -1.0, duration_s: 180.0}
- {c_rate: -0.5, duration_s: 60.0}
- {c_rate: -1.0, duration_s: 360.0}
conditioning:
  discharge: {c_rate: 1.0}
  hold_until: {c_rate: 0.15}
  max_hold_s: 3600.0
  rest_s: 60.0
cycle:
  charge: {c_rate: 1.0}
  discharge: {c_rate: 1.0}
  hold_until: {c_rate: 0.2}
  max_hold_s: 7200.0
  rest_s: 60.0
  leave_at: 0.4
  checkpoint_every: 0.07
