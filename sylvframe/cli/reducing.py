"""`reduce`: read a model, reduce it, write and report."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sylvframe.applications import Reduction, balanced_truncation, cross_gramian_reduction, irka
from sylvframe.applications.models.model import model_on
from sylvframe.applications.models.reduction import SAMPLES
from sylvframe.backends import backend_on
from sylvframe.cli import report
from sylvframe.cli.job import Job
from sylvframe.cli.plotting import plot_reduction
from sylvframe.errors import InputError
from sylvframe.io.containers import CONTAINERS
from sylvframe.io.models import read_model
from sylvframe.io.reading import Reader
from sylvframe.io.writing import check_output, require_suffix
from sylvframe.pipeline.request import DEFAULT_TOLERANCE

WAYS: dict[str, Callable[..., Reduction]] = {
    "balanced": balanced_truncation,
    "cross": cross_gramian_reduction,
    "irka": irka,
}
PLOTTED_SAMPLES = 200


def run(job: Job) -> None:
    """Collective."""
    args, ranks = job.args, job.ranks
    job.refuse("rank", "resume", "time-limit", "explain", "accuracy")
    job.reserve("model", "order", "error", "samples")
    if args.by == "irka" and args.error is not None:
        raise InputError("irka takes an --order, and no --error")
    output = args.output or Path(f"{Path(args.model.replace(':', '-')).stem}-reduced.mat")
    require_suffix(output, CONTAINERS)
    check_output(output, ranks)
    job.check_plot()

    reader = Reader(ranks)
    stored = read_model(reader, args.model, "ABC", "DE")
    check_output(output, ranks, reader.paths)
    job.check_plot(*reader.paths)
    with backend_on(job.comm_for(any(np.iscomplexobj(M.rows) for M in stored.values()))) as backend:
        model = model_on(backend, stored)

    samples = (PLOTTED_SAMPLES if args.plot else SAMPLES) if args.samples is None else args.samples
    aim = {"error": args.error} if args.order is None else {"order": args.order}
    began = time.perf_counter()
    with job.monitor(job.options.get("tol", DEFAULT_TOLERANCE)) as monitor:
        reduction = WAYS[args.by](model, **aim, samples=samples, monitor=monitor, **job.options)
    facts = {
        "by": args.by,
        "full_order": model.order,
        "order": reduction.model.order,
        "bound": reduction.bound,
        "error": reduction.error,
        "converged": reduction.converged,
        "output": str(output),
        "seconds": round(time.perf_counter() - began, 4),
        "ranks": ranks.size,
    }
    ranks.once(lambda: reduction.save(output))
    job.report(facts, _summary(facts))
    if args.plot is not None:
        ranks.once(lambda: plot_reduction(args.plot, reduction, model.order))


def _summary(facts: dict[str, Any]) -> str:
    return (
        f"reduced: order {facts['full_order']} to {facts['order']}, stable,"
        f" largest sampled error {facts['error']:.2e}, bound {facts['bound']:.2e}\n"
        f"{facts['by']}, {facts['seconds']:.2f} s on {report.count(facts['ranks'], 'rank')};"
        f" written to {facts['output']}"
    )
