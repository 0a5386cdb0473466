"""The annual cost of a plan, after Ramsami and Ah King (2022), equations 9 to 13."""

import math

from jaxtyping import Array, Float, Int

from jaxorpd.feeder.settings import CostSettings


def annual_share(prices: CostSettings, years: float) -> float:
    """The capital recovery factor, plus the sinking-fund factor if replacement is charged."""
    rate = (prices.interest - prices.inflation) / (1 + prices.inflation)
    sinking_fund = rate / math.expm1(min(years * math.log1p(rate), 700)) if rate else 1 / years
    return rate + sinking_fund * (2 if prices.replacement else 1)


def annual_cost(
    prices: CostSettings,
    pv_kw: Float[Array, "pop pv"],
    upqc_kvar: Float[Array, "pop upqc"],
    capacitor_kvar: Float[Array, "pop capacitor"],
    switches_moved: Int[Array, " pop"],
) -> Float[Array, " pop"]:
    square, linear, constant = prices.upqc_per_kvar
    upqc = upqc_kvar * (square * upqc_kvar**2 + linear * upqc_kvar + constant)
    capacitors = prices.capacitor_per_kvar * capacitor_kvar.sum(axis=1)
    return (
        prices.pv_per_kw * annual_share(prices, prices.pv_years) * pv_kw.sum(axis=1)
        + annual_share(prices, prices.upqc_years) * upqc.sum(axis=1)
        + prices.switch * annual_share(prices, prices.switch_years) * switches_moved
        + annual_share(prices, prices.capacitor_years) * capacitors
    )
