"""The third stage: run the chosen methods in turn, until one of them succeeds."""

from sylvframe.pipeline.run.attempts import run

__all__ = ["run"]
