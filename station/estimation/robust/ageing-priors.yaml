# Written by benchmarks/fit_priors.py.
name: measured
negative: 0.9707
negative_spread: 0.4635
positive: 0.5388
positive_spread: 0.3119
drop_v: 0.1775
drop_spread_v: 0.1642
start: -0.0048
start_spread: 0.0523
bend_v: 0.1047
warp: 0.095
