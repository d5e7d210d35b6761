"""The controllers."""

from jbandit.controllers.blc import BLC
from jbandit.controllers.bpc import BPC
from jbandit.controllers.dap import FixedPolicy
from jbandit.controllers.ebpc import EBPC
from jbandit.controllers.fitted_cost import FittedCost
from jbandit.controllers.gpc import GPC
from jbandit.controllers.linear import Linear
from jbandit.controllers.minibatch import Minibatch

__all__ = ["BLC", "BPC", "EBPC", "GPC", "FittedCost", "FixedPolicy", "Linear", "Minibatch"]
