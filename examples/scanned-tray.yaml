# No list: whenever a channel is free, the operator puts in a cell and scans it.
#   station run scanned-tray.yaml
name: Scanned tray
limits:
  soh_percent: {min: 80}
on_fault: ask
steps:
  - for_each: scan
    steps:
      - wait: 5 min # for the holder to reach the cell's temperature
      - test
reports:
  - reports/scanned-{session}.html
