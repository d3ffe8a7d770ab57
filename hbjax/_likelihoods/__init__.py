"""What each pair of model and data means."""

from hbjax._likelihoods.base import AnyModel, Estimate, Likelihood, Starts
from hbjax._likelihoods.cells import Cells
from hbjax._likelihoods.custom.chart import Chart
from hbjax._likelihoods.pairs import likelihood_of, prepared
