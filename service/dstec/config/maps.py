"""The settings of map scoring."""

from typing import Literal

from dstec.config.values import Period, Section


class ScoreSettings(Section, frozen=True):
    maps: str = ""
    sign: Literal[-1, 0, 1] = 0
    interval: Period = Period(5)
