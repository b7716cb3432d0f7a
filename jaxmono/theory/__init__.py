"""The paper's expert class and its regret proof, as code.

These work on concrete values, and need float64: their grids have step n^-(beta + 1).
"""

from jaxmono.theory.certificate import Certificate, regret_certificate
from jaxmono.theory.expert_class import ExpertClass
from jaxmono.theory.lemmas import bin_budget, compress, in_good_set, round_down, rounding_condition

__all__ = [
    "Certificate",
    "ExpertClass",
    "bin_budget",
    "compress",
    "in_good_set",
    "regret_certificate",
    "round_down",
    "rounding_condition",
]
