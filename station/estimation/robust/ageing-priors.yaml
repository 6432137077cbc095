name: measured
negative: 0.8
negative_spread: 0.3
positive: 0.55
positive_spread: 0.25
rise: 0.92
rise_spread: 0.2
