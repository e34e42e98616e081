"""Turn data as people hold it into checked arrays. Knows nothing of PyMC."""

from .coding import Coding
from .predictors import Predictors, read_predictors
from .response import Response, read_response
from .rows import read_rows
from .summary_statistics import read_summary_statistics

__all__ = [
    "Coding",
    "Predictors",
    "Response",
    "read_predictors",
    "read_response",
    "read_rows",
    "read_summary_statistics",
]
