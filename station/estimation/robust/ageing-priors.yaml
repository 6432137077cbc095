# Written by benchmarks/fit_priors.py.
name: measured
negative: 0.538
negative_spread: 0.361
positive: 0.435
positive_spread: 0.36
rise: 0.884
rise_spread: 0.221
