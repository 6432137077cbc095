# One simulated cell through its life. It needs no instruments.
#   station run ageing-study.yaml --archive study-archive
name: Simulated ageing study
protocol: as-found
limits:
  soh_percent: {min: 80}
steps:
  - reference: STUDY-1
  - test: STUDY-1
    cycles: 100
    sim_age: lli=0.04,lam_n=0.02,resistance_ohm=0.002
  - test: STUDY-1
    cycles: 400
    sim_age: lli=0.10,lam_n=0.08,lam_p=0.05,resistance_ohm=0.006
  - test: STUDY-1
    cycles: 900
    sim_age: lli=0.25,lam_n=0.18,lam_p=0.12,resistance_ohm=0.012
  - capacity: STUDY-1 # to set a measurement beside the last estimate
    cycles: 900
    sim_age: lli=0.25,lam_n=0.18,lam_p=0.12,resistance_ohm=0.012
reports:
  - reports/study.html
  - reports/study.json
