"""Learning from a lab's capacity checks how its cells' tests relate to their capacity."""

from station.learning.checks import MIN_CHECKS, Check
from station.learning.learned import Learned, learned_yaml, load_learned
from station.learning.report import Learning
from station.learning.teaching import check_next, learn

__all__ = [
    "MIN_CHECKS",
    "Check",
    "Learned",
    "Learning",
    "check_next",
    "learn",
    "learned_yaml",
    "load_learned",
]
