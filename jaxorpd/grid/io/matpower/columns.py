"""MATPOWER's table layout (User's Manual, appendix B)."""

# The column indices, counted from 0 for NumPy.
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX = range(10, 16)
RAMP_AGC, RAMP_10, RAMP_30, RAMP_Q, APF = range(16, 21)
ANGMIN, ANGMAX = 11, 12
ISOLATED = 4  # A value of BUS_TYPE.

# The columns that each table must have.
HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
}

# MATPOWER's define_constants numbers each of these groups of names from 1.
_NAMES = (
    "PQ PV REF NONE",
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "PW_LINEAR POLYNOMIAL",
    "MODEL STARTUP SHUTDOWN NCOST COST",
)
CONSTANTS = {name: float(k) for names in _NAMES for k, name in enumerate(names.split(), 1)}

# The outputs of MATPOWER's idx functions, which are not in the order of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": (1, 2, 3, 4, *range(1, 18)),
    "idx_brch": (*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    "idx_gen": (*range(1, 11), *range(22, 26), *range(11, 22)),
    "idx_cost": (1, 2, *range(1, 6)),
}
