"""A checked run from the arguments that `solve` takes."""

from jaxorpd.runs import solve
from jaxorpd.runs.options import RunOptions


def prepare(study, *options, **more):
    return solve.prepare(study, RunOptions(*options, **more))
