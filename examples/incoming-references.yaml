# New cells get their references on arrival, on every channel of the bench at once.
#   station run incoming-references.yaml --dry-run
#   station run incoming-references.yaml
name: Incoming references
on_fault: retry
steps:
  - prompt: Check that the cells have been at room temperature for two hours.
  - for_each: tray.csv
    steps:
      - reference
reports:
  - reports/incoming-{session}.html
