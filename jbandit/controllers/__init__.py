"""The controllers."""

from jbandit.controllers.blc import BLC
from jbandit.controllers.dap import FixedPolicy
from jbandit.controllers.linear import Linear

__all__ = ["BLC", "FixedPolicy", "Linear"]
