"""The regret proof carried out on one stream."""

from typing import NamedTuple, cast

from jaxmono.core.numerics import Values
from jaxmono.densities import Histogram
from jaxmono.offline.grenander import grenander
from jaxmono.theory import lemmas
from jaxmono.theory.expert_class import ExpertClass
from jaxmono.theory.steps import Steps, require_float64


class Certificate(NamedTuple):
    """What `regret_certificate` gives: a bound on EA's regret, and the histograms that prove it.

    Examples:
        >>> with jax.enable_x64(True):
        ...     proof = jm.theory.regret_certificate(np.linspace(0.01, 0.9, 100) ** 2, 0.5, 2.0)
        >>> proof.bound == proof.loss_gap + proof.experts.log_size_bound
        True
    """

    experts: ExpertClass
    fit: Histogram  # the bounded offline MLE
    compressed: Histogram  # that, in at most k bins
    witness: Histogram  # a member of the class near it
    loss_gap: float  # the witness's loss on the stream, less the fit's
    bound: float  # that gap plus the class's `log_size_bound`
    failures: tuple[str, ...]  # hypotheses of the theorem that do not hold here


def regret_certificate(
    x: Values,
    lower: float,
    upper: float,
    beta: float = 2.5,
    gamma: float = 1.5,
    k: int | None = None,
) -> Certificate:
    """Bound the regret on `x` [n] of EA over E(k, n, beta), without running it.

    EA loses at most the log-size against any member, so the bound holds for every stream.
    Only the theorem's promise that it is of order sqrt(n log n) needs the hypotheses, and
    `failures` names those that fail.

    Args:
        x: [n] observations of one stream.
        lower: the least height allowed, in (0, 1].
        upper: the greatest height allowed, finite and at least 1.
        beta: the class's grids have step n^-(beta + 1).
        gamma: the good set keeps its points n^-gamma from 1.
        k: the most bins that an expert has. The default is `bin_budget(n)`.

    Returns:
        A `Certificate`.

    Examples:
        >>> with jax.enable_x64(True):
        ...     proof = jm.theory.regret_certificate(np.linspace(0.01, 0.9, 100) ** 2, 0.5, 2.0)
        ...     print(proof.experts.contains(proof.witness), proof.bound > proof.loss_gap)
        True True
    """
    require_float64()
    values = lemmas.sorted_stream(x)
    k = lemmas.bin_budget(values.size) if k is None else k
    experts = ExpertClass(k, values.size, beta, lower, upper)
    experts._require_resolvable()
    failures = lemmas.good_set_failures(values, beta, gamma)
    if not 0 < gamma < beta - 0.5:
        failures.append(f"exponents: gamma = {gamma} is not in (0, beta - 1/2)")
    failures += lemmas.condition_failures(experts, gamma)
    fit = cast(Histogram, grenander(values, lower, upper))
    compressed = lemmas.compress(fit, k, lower, upper)
    steps = Steps.of(compressed)
    if not steps.within(lower, upper):
        failures.append(
            f"compression: the least height, {steps.heights.min():.6g}, fell below lower,"
            " so the witness rounds a blend with the uniform density"
        )
    witness = experts._member_near(steps).histogram()
    gap = float((fit.log_prob(values) - witness.log_prob(values)).sum())
    bound = gap + experts.log_size_bound
    return Certificate(experts, fit, compressed, witness, gap, bound, tuple(failures))
