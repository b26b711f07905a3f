"""What the stream remembers of each map's score."""

from dstec.messages import Score
from dstec.state.format import State


class ScoreState(State, tag="scored"):
    score: Score
    inputs: str  # The map's digest and the sign setting.
    through: int  # The newest file status that the score takes in.
