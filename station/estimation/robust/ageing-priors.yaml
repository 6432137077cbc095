# Written by benchmarks/fit_priors.py.
name: measured
negative: 0.8908
negative_spread: 0.5115
positive: 0.514
positive_spread: 0.2869
drop_v: 0.1846
drop_spread_v: 0.1705
start: -0.0027
start_spread: 0.0523
bend_v: 0.1007
warp: 0.1001
