"""Which mechanisms a step has chosen."""

from enum import Flag, auto
from functools import reduce
from operator import or_

from pymc_tgs._chain.hamiltonian import NutsSource
from pymc_tgs._chain.inspector import inspector_of
from pymc_tgs._discrete.local_terms import LocalSource
from pymc_tgs._discrete.summed import SummedSource
from pymc_tgs._discrete.totals import TotalSource
from pymc_tgs._discrete.updated_predictor import PredictorSource
from pymc_tgs._discrete.whole_logp import LogpSource
from pymc_tgs._discrete.wide_integers import CellSource
from pymc_tgs._regression.engine.group_scan import GroupScan
from pymc_tgs._regression.engine.windows import WindowScan
from pymc_tgs._regression.quadratic.surrogate import SurrogateResponse
from pymc_tgs._regression.sources.collapsed import CollapsedSource
from pymc_tgs._regression.sources.masking import MaskSource
from pymc_tgs._regression.sources.regression_source import RegressionSource


class Path(Flag):
    LOCAL = auto()
    INDEPENDENT = auto()
    NEIGHBOURS = auto()
    LOGP = auto()
    THROUGH_PYTHON = auto()
    BLOCKS = auto()
    PREDICTOR = auto()
    CELLS = auto()
    SWITCHES = auto()
    TRADES = auto()
    ALL_ROWS = auto()
    REGRESSION = auto()
    GENERAL_PRIOR = auto()
    COLLAPSED = auto()
    SURROGATE = auto()
    WINDOWS = auto()
    GROUPS = auto()
    NUTS = auto()
    SUMMED = auto()
    MASKS = auto()


NO_PATH = Path(0)


def path_of(step):
    return reduce(or_, (path for source in step._sources for path in _paths(source)), NO_PATH)


def _paths(source):
    holds = {}
    if isinstance(source, CellSource):
        holds = {Path.CELLS: source.target.layout.has_cells, Path.SWITCHES: source.switches}
        yield from _paths(source.inner)
    elif isinstance(source, MaskSource):
        yield Path.MASKS
        yield from _paths(source.inner)
    elif isinstance(source, LocalSource):
        yield Path.LOCAL | (Path.NEIGHBOURS if source.most_neighbours else Path.INDEPENDENT)
    elif isinstance(source, SummedSource):
        has_pairs = source.labels.cliques.scopes.shape[1] > 1
        yield Path.SUMMED | Path.LOCAL | (Path.NEIGHBOURS if has_pairs else Path.INDEPENDENT)
    elif isinstance(source, NutsSource):
        yield Path.NUTS
    elif isinstance(source, LogpSource):
        holds = {Path.LOGP: True, Path.PREDICTOR: isinstance(source, PredictorSource)}
        holds[Path.THROUGH_PYTHON] = not source.evaluate.is_native
        holds[Path.BLOCKS] = not source.can_weight
    elif isinstance(source, TotalSource):
        holds = {Path.TRADES: True, Path.ALL_ROWS: len(source.trades.row_of)}
    elif isinstance(source, RegressionSource):
        response = source.response if isinstance(source, CollapsedSource) else None
        scan = (response or source).scan
        holds = {
            Path.REGRESSION: True,
            Path.GENERAL_PRIOR: source.prior.general,
            Path.COLLAPSED: response,
            Path.SURROGATE: isinstance(response, SurrogateResponse),
            Path.WINDOWS: isinstance(scan, WindowScan),
            Path.GROUPS: isinstance(scan, GroupScan),
        }
    yield from (path for path, is_so in holds.items() if is_so)


def most_neighbours(step):
    (source,) = step._sources
    return getattr(source, "inner", source).most_neighbours


def inspector(source):
    """Outside any chain."""
    return inspector_of(source, source.new_memory())
