"""The kinds of control, with a file for each. A kind that is listed here can be used in a study."""

from jaxorpd.grid.dispatch.device import Device
from jaxorpd.grid.kinds.controls.shunt import ShuntControl
from jaxorpd.grid.kinds.controls.source import SourceControl
from jaxorpd.grid.kinds.controls.tap import TapControl
from jaxorpd.grid.kinds.controls.voltage import VoltageControl

CONTROLS: tuple[type[Device], ...] = (VoltageControl, TapControl, ShuntControl, SourceControl)
