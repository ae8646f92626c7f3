"""The processes of one solve: ranks, row layouts, moving rows, shares of memory and cores."""
