"""The way from an equation to a checked answer. Start reading at `stages.py`."""
