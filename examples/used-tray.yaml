# Used cells that never had a reference. A dozen are measured, and the rest are graded by them.
#   station run used-tray.yaml --lot "pack 7"
# Simulated cells would all be alike here, so rehearse with used_tray.py instead.
name: Used tray
limits:
  bins:
    A: {soh_percent: {min: 85}}
    B: {soh_percent: {min: 75}}
leave_at: 0.3
on_fault: ask
steps:
  - prompt: First scan a dozen cells, from the best to the worst, and then type done.
  - for_each: scan
    steps:
      - capacity:
        check: true
        protocol: as-found
  - learn
  - prompt: Now scan the rest.
  - for_each: scan
    steps:
      - test
reports:
  - reports/used-{session}.html
