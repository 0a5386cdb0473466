"""What the tests of reading tables share."""

import functools
import warnings

from jaxorpd.grid.load import load_dispatch
from jaxorpd.grid.study import DispatchStudy
from jaxorpd.published.vectors.read import read_vectors
from jaxorpd.runs.load import locate

TWO = [{"vg:1": 1.06, "tap:6-9": 0.97, "qc:10": 4.0}, {"vg:1": 1.07, "tap:6-9": 1.02, "qc:10": 2.5}]


@functools.cache
def study(name):
    return DispatchStudy(load_dispatch(locate(name), {}))


class Reading:
    def __init__(self, path, problem, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.vectors = read_vectors(path, problem, **options)
        self.notices = "\n".join(str(each.message) for each in caught)
        initial = problem.named(problem.initial)
        self.changed = [
            {name: value for name, value in problem.named(v.x).items() if value != initial[name]}
            for v in self.vectors
        ]
        self.labels = [vector.label for vector in self.vectors]
        self.claimed = [vector.claimed for vector in self.vectors]
