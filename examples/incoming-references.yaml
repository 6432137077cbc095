# New cells get their references on arrival, on every channel of the bench at once.
#   station run incoming-references.yaml --dry-run
#   station run incoming-references.yaml
name: Incoming references
protocol: as-found # a whole cycle now, so that later tests can begin at any charge
leave_at: 0.3
on_fault: retry
steps:
  - prompt: Check that the cells have been at room temperature for two hours.
  - for_each: tray.csv
    steps:
      - reference
reports:
  - reports/incoming-{session}.html
