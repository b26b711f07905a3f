"""The settings, and their loading from flags, the environment and a file."""

from dstec.config.settings import SETTING_TYPES

__all__ = ["SETTING_TYPES"]
