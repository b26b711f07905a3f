"""What the stream remembers of each map's score."""

from dstec.formats.state import State
from dstec.messages import Score


class ScoreState(State, tag="scored"):
    """A map's last score, and what it was made from."""

    score: Score
    inputs: str  # The map's digest and the sign setting.
    through: int  # The newest file status that the score takes in.
    # A digest of the maps compared and of the settings. Release 1.0.0 leaves it empty. It is kept
    # apart from `inputs`, so that a 1.0.0 replica takes our score as current and lets it stand.
    comparison: str = ""

    @property
    def lacks_fit(self) -> bool:
        """Whether release 1.0.0 stored it. That made no fit, so the map must be scored again."""
        return not self.comparison
