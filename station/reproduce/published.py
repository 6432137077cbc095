"""The settings and results that the paper gives.

R. Huang, J. Fogelquist and X. Lin, "Robust Estimation of Battery State of Health Using Reference
Voltage Trajectory".
"""

from __future__ import annotations

COLUMNS = ("eps_s_p", "eps_s_n", "beta_p_0", "beta_n_0")
EXCITATIONS = {
    "paper-d": "D-optimal",
    "cc": "1C CC",
    "paper-e": "E-optimal",
    "paper-a": "A-optimal",
}
TABLES = (("paper-d", "cc"), ("paper-e", "paper-a"))

# Degradation level -> ratios to the new cell's volume fractions and stoichiometries.
LEVELS = {5: (0.95, 0.975), 10: (0.90, 0.95), 20: (0.80, 0.95)}

# (level, protocol) -> errors in percent, in the order of COLUMNS, with the reference and without.
ERRORS = {
    # The paper's source has a discretionary hyphen before 0.51, where a minus was surely meant.
    (5, "cc"): ((5.25, -2.91, -0.51, -7.60), (-7.27, 2.66, 3.71, 0.49)),
    (10, "cc"): ((5.29, -3.01, -0.34, -11.70), (-6.58, 2.72, 3.96, -2.74)),
    (20, "cc"): ((7.24, -2.77, -0.64, -13.53), (-4.57, 3.08, 4.02, -2.89)),
    (5, "paper-d"): ((-2.25, -0.27, 0.64, 0.44), (-8.75, 2.92, 3.89, -2.50)),
    (10, "paper-d"): ((-3.83, -0.56, 1.22, 0.80), (-8.64, 2.83, 4.23, -2.43)),
    (20, "paper-d"): ((-1.06, -0.17, 0.96, 0.53), (-7.20, 2.90, 4.58, -2.12)),
    (5, "paper-e"): ((-0.64, -0.09, 0.32, -2.92), (0.07, 6.97, 1.27, -1.44)),
    (10, "paper-e"): ((-0.60, -0.09, 0.41, 0.31), (1.90, 7.19, 1.01, 1.95)),
    (20, "paper-e"): ((2.41, 0.50, 0.004, 0.23), (4.76, 7.67, 0.79, 2.90)),
    (5, "paper-a"): ((-1.11, -0.26, 0.48, -2.80), (-6.26, 5.79, 2.88, 0.02)),
    (10, "paper-a"): ((-1.54, 0.42, 0.73, 0.55), (-4.90, 5.81, 2.87, 3.52)),
    (20, "paper-a"): ((0.74, -0.15, 0.61, 0.66), (-4.28, 5.50, 3.51, 5.04)),
}
