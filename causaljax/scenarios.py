"""Ready-made scenarios for `simulate`."""

from causaljax.simulation import kang_schafer, orihara, orihara_methods

__all__ = ["kang_schafer", "orihara", "orihara_methods"]
