"""The models of the treatment: specifications that bind terms and options to a method."""

from causaljax.models._cox import Cox
from causaljax.models._cross_fit import CrossFit
from causaljax.models._custom import Custom
from causaljax.models._ensembles import Integrated, ModelAverage
from causaljax.models._flexible import BoostedCART, Semiparametric
from causaljax.models._minimax import Minimax
from causaljax.models._model import Model, Scores
from causaljax.models._own_learner import Learner
from causaljax.models._parametric import CBPS, GLM
from causaljax.models._statistic import Statistic
from causaljax.models._tilting import IPT, EntropyBalance

__all__ = [
    "CBPS",
    "GLM",
    "IPT",
    "BoostedCART",
    "Cox",
    "CrossFit",
    "Custom",
    "EntropyBalance",
    "Integrated",
    "Learner",
    "Minimax",
    "Model",
    "ModelAverage",
    "Scores",
    "Semiparametric",
    "Statistic",
]
