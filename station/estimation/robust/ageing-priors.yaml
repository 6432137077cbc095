# Written by benchmarks/fit_priors.py.
name: measured
negative: 0.9529
negative_spread: 0.4681
positive: 0.5237
positive_spread: 0.2274
drop_v: 0.2114
drop_spread_v: 0.1456
start: 0.0237
start_spread: 0.0491
bend_v: 0.0835
warp: 0.0846
