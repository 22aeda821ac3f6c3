"""How far hidden confounding could move an estimated effect."""

from causaljax.sensitivity._bounds import Sensitivity

__all__ = ["Sensitivity"]
