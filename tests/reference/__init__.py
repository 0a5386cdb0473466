"""Reference values for the built-in dispatch studies, found without any of jaxorpd's code.

- oracle.py evaluates a control vector with PYPOWER.
- studies.json has each study's controls, limits and tables in MATPOWER's layout. The networks are
  from the University of Washington's Power Systems Test Case Archive, as MATPOWER distributes them.
- optima.json has the best of 12 IPOPT starts for each objective, and bounds on the loss from the
  second-order cone relaxation. For stepped studies it is the best point found on the steps.
- published.json has the 79 vectors that Aljohani et al. (2019) and Taher and Pakdel (2013) print,
  with the figures claimed for each and the oracle's.
"""

import json
from pathlib import Path


def stored(name):
    return json.loads(Path(__file__).with_name(f"{name}.json").read_text("utf-8"))
