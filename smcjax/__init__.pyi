from .core.constraints import Interval as Interval
from .core.constraints import Positive as Positive
from .core.distributions import Binomial as Binomial
from .core.distributions import Categorical as Categorical
from .core.distributions import MultivariateNormal as MultivariateNormal
from .core.distributions import Normal as Normal
from .core.distributions import Poisson as Poisson
from .core.distributions import StudentT as StudentT
from .core.model import StateSpaceModel as StateSpaceModel
from .core.model import Step as Step
from .core.parameters import parameter as parameter
from .core.simulation import simulate as simulate
from .filters.auxiliary import Auxiliary as Auxiliary
from .filters.bootstrap import Bootstrap as Bootstrap
from .filters.guided import Guided as Guided
from .filters.kalman import Kalman as Kalman
from .filters.results import FilterResult as FilterResult
from .filters.results import Save as Save
from .filters.run import run_filter as run_filter
from .models.linear_gaussian import LinearGaussian as LinearGaussian
from .models.volatility import StochasticVolatility as StochasticVolatility

__version__: str
