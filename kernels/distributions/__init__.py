"""Distributions with mean 1. A field is a scalar or has one value to a lane."""

from kernels.distributions.base import TIE, Distribution, Split
from kernels.distributions.families import (
    Deterministic,
    Erlang,
    Exponential,
    FewPhases,
    Gamma,
    Lognormal,
    Uniform,
    Weibull,
)
from kernels.distributions.mixtures import Empirical, Hyperexponential
from kernels.distributions.random_laws import ErlangMixture
from kernels.distributions.tabulated import Tabulated

__all__ = [
    "TIE",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "ErlangMixture",
    "Exponential",
    "FewPhases",
    "Gamma",
    "Hyperexponential",
    "Lognormal",
    "Split",
    "Tabulated",
    "Uniform",
    "Weibull",
]
