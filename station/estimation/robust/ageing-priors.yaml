# Written by benchmarks/fit_priors.py.
name: measured
negative: 1.1083
negative_spread: 0.4556
positive: 0.5397
positive_spread: 0.2235
drop_v: 0.2127
drop_spread_v: 0.1492
start: 0.0303
start_spread: 0.0472
bend_v: 0.0809
warp: 0.0817
