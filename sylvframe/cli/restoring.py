"""`restore`: read an image, deblur or denoise it, write and report."""

from __future__ import annotations

import re
import time
from functools import partial
from typing import Any

from sylvframe.applications import deblur, denoise, gaussian_kernel, uniform_kernel
from sylvframe.cli import report
from sylvframe.cli.job import Job
from sylvframe.cli.plotting import plot_restoration
from sylvframe.errors import InputError
from sylvframe.io.images import Picture
from sylvframe.io.writing import check_output
from sylvframe.pipeline.request import DEFAULT_TOLERANCE
from sylvframe.toolkit import Array


def run(job: Job) -> None:
    """Collective."""
    args, ranks = job.args, job.ranks
    job.refuse("output", "resume", "time-limit", "explain", "accuracy")
    job.reserve("image", "vertical", "horizontal", "weight", "noise", "comm")
    restore = _restorer(job)
    picture = ranks.once(lambda: Picture.read(args.source))
    ranks.once(lambda: picture.require_writable(args.target))
    check_output(args.target, ranks, [args.source])
    job.check_plot(args.source, args.target)

    began, comm = time.perf_counter(), ranks.comm if ranks.size > 1 else None
    with job.monitor(job.options.get("tol", DEFAULT_TOLERANCE)) as monitor:
        result = restore(picture.pixels, comm=comm, monitor=monitor, **job.options)
    facts = {
        "shape": list(result.image.shape),
        "weight": result.weight,
        "method": result.method,
        "residual": result.residual,
        "rank": args.rank,
        "iterations": result.iterations,
        "seconds": round(time.perf_counter() - began, 4),
        "ranks": ranks.size,
    }
    ranks.once(lambda: picture.write(args.target, result.image))
    shape = " x ".join(map(str, result.image.shape))
    job.report(
        facts,
        f"{'deblurred' if args.blur else 'denoised'}: {shape}, weight {result.weight:.3g},"
        f" residual {result.residual:.2e}\n{result.method}, {facts['seconds']:.2f} s on"
        f" {report.count(ranks.size, 'rank')}; written to {args.target}",
    )
    if args.plot is not None:
        ranks.once(lambda: plot_restoration(args.plot, picture.pixels, result.image))


def _restorer(job: Job) -> Any:
    args = job.args
    if args.blur is None:
        if args.weight is not None or args.rank is not None:
            raise InputError("--weight and --rank are for deblurring, which needs --blur")
        return partial(denoise, noise=args.noise)
    if args.noise is not None:
        raise InputError("--noise is for denoising; with --blur, set --weight instead")
    down, comma, across = args.blur.partition(",")
    vertical, horizontal = _kernel(down), _kernel(across if comma else down)
    return partial(
        deblur, vertical=vertical, horizontal=horizontal, weight=args.weight, rank=args.rank
    )


def _kernel(text: str) -> Array:
    if found := re.fullmatch(r"uniform:(\d+)", text):
        return uniform_kernel(int(found[1]))
    if found := re.fullmatch(r"gaussian:(\d+\.?\d*|\.\d+)(?::(\d+))?", text):
        return gaussian_kernel(float(found[1]), int(found[2]) if found[2] else None)
    raise InputError(f"a blur is uniform:RADIUS or gaussian:SIGMA[:RADIUS], not {text!r}")
