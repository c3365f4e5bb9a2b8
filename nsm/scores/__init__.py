"""What to match on: a class for each score."""

from nsm.scores.base import ScoreContext, Scorer, Scores

__all__ = ["ScoreContext", "Scorer", "Scores"]
