# The cells of incoming-references.yaml come back from service, and are tested and graded.
# A test goes on only until its bin is certain.
#   station run aged-tray.yaml --lot "week 12"
# On the simulator, say how they have aged:
#   station run aged-tray.yaml --sim-age lli=0.05,lam_n=0.03,resistance_ohm=0.003
name: Aged tray
limits:
  resistance_growth_ohm: {max: 0.015}
  bins:
    A: {soh_percent: {min: 90}}
    B: {soh_percent: {min: 80}}
leave_at: 0.3
on_fault: retry
steps:
  - for_each: tray.csv
    steps:
      - test
reports:
  - reports/tray-{session}.html
  - reports/tray-{session}.csv
