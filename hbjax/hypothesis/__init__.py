"""Tests of hypotheses. Each gives a statistic and a p-value for every data set of a batch."""

from hbjax.hypothesis._compare import Comparison, compare
from hbjax.hypothesis._distance import distance_critical_value, distance_test
from hbjax.hypothesis._exact import ewens_watterson_test, records_test
from hbjax.hypothesis._goodness import goodness_of_fit
from hbjax.hypothesis._groups import group_test
from hbjax.hypothesis._permutation import records_permutation_test
from hbjax.hypothesis._power import power, sample_size
from hbjax.hypothesis._ratio import homogeneity_test, likelihood_ratio_test
from hbjax.inference import Outcome

__all__ = [
    "Comparison",
    "Outcome",
    "compare",
    "distance_critical_value",
    "distance_test",
    "ewens_watterson_test",
    "goodness_of_fit",
    "group_test",
    "homogeneity_test",
    "likelihood_ratio_test",
    "records_permutation_test",
    "records_test",
]
