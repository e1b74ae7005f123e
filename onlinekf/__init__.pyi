# The public interface, one name to a line. `registry.py` reads it, and so do type checkers.

from .errors import CheckpointError as CheckpointError
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .errors import SingularInnovationError as SingularInnovationError
from .errors import TableError as TableError
from .io.checkpoint import load as load
from .io.checkpoint import save as save
from .io.tables.reader import read_table as read_table
from .models.arima import ARIMA as ARIMA
from .models.arima import Fit as Fit
from .models.arima import Transfer as Transfer
from .models.auto import Auto as Auto
from .models.factor import DynamicFactor as DynamicFactor
from .models.kalman import KalmanFilter as KalmanFilter
from .models.kalman import observer_hessenberg as observer_hessenberg
from .models.kalman import sqrt_step as sqrt_step
from .models.rls import RLS as RLS
from .models.switching import SwitchingFilter as SwitchingFilter
from .models.unscented import UnscentedFilter as UnscentedFilter
from .models.varma import VARMA as VARMA
from .registry import warm_up as warm_up
from .statespace.description import StateSpace as StateSpace
from .statespace.news import News as News
from .stream.explanation import Explanation as Explanation
from .stream.results import Distribution as Distribution
from .stream.results import Replay as Replay
from .stream.results import Smoothed as Smoothed
from .stream.summary import Summary as Summary
from .wrappers.adapters import Imputer as Imputer
from .wrappers.adapters import OneStep as OneStep
from .wrappers.adapters import Surprise as Surprise
from .wrappers.backtest import Backtest as Backtest
from .wrappers.backtest import backtest as backtest
from .wrappers.bank import Bank as Bank
from .wrappers.bank.results import Forecasts as Forecasts
from .wrappers.monitor import Monitor as Monitor
from .wrappers.monitor.results import Alarm as Alarm
from .wrappers.monitor.results import Incident as Incident
from .wrappers.monitor.results import Watched as Watched
from .wrappers.nowcaster import Nowcaster as Nowcaster

__version__: str
