"""The models of the treatment: specifications that bind terms and options to a method."""

from causaljax.models._censoring import BetweenPeriods, BetweenSteps, Censoring, censoring_model
from causaljax.models._composite import Steps
from causaljax.models._cox import Cox
from causaljax.models._cross_fit import CrossFit, Predicted, share_text
from causaljax.models._custom import Custom
from causaljax.models._ensembles import Integrated, ModelAverage
from causaljax.models._facts import Facts, estimand_facts, joined
from causaljax.models._flexible import BoostedCART, Semiparametric
from causaljax.models._many_arms import against_the_rest
from causaljax.models._model import Model, Scores, scores_by_arm, scores_of
from causaljax.models._parametric import CBPS, GLM
from causaljax.models._specification import Specification, show
from causaljax.models._supplied import Supplied
from causaljax.models._tilting import IPT, EntropyBalance
from causaljax.models._treatment import ScoreModel, TreatmentModel, fit_once
from causaljax.models._user_model import as_model

__all__ = [
    "CBPS",
    "GLM",
    "IPT",
    "BetweenPeriods",
    "BetweenSteps",
    "BoostedCART",
    "Censoring",
    "Cox",
    "CrossFit",
    "Custom",
    "EntropyBalance",
    "Facts",
    "Integrated",
    "Model",
    "ModelAverage",
    "Predicted",
    "ScoreModel",
    "Scores",
    "Semiparametric",
    "Specification",
    "Steps",
    "Supplied",
    "TreatmentModel",
    "against_the_rest",
    "as_model",
    "censoring_model",
    "estimand_facts",
    "fit_once",
    "joined",
    "scores_by_arm",
    "scores_of",
    "share_text",
    "show",
]
