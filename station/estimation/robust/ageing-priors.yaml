# Written by benchmarks/fit_priors.py.
name: measured
negative: 0.8992
negative_spread: 0.4562
positive: 0.613
positive_spread: 0.2301
drop_v: 0.2493
drop_spread_v: 0.1459
start: 0.0283
start_spread: 0.0487
bend_v: 0.0801
warp: 0.0807
