"""Turn data as people hold it into checked arrays. Knows nothing of PyMC."""

from .coding import Coding
from .predictors import Predictors, read_predictors
from .response import Response, read_response
from .rows import read_rows
from .summary_statistics import SummaryStatistics, read_summary_statistics
