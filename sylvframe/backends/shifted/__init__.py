"""Solves with `A + σE`: forecasting their cost, choosing a solver, and keeping its factors."""
