"""Online gradient descent on a mixture of uniform densities, with any optax optimiser."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmono.core.numerics import Values, default_float
from jaxmono.core.pytree import static
from jaxmono.densities.histogram import Histogram
from jaxmono.estimators import weights
from jaxmono.estimators.builtin import State
from jaxmono.estimators.mixture_learner import MixtureLearner
from jaxmono.kernels.plain import descent
from jaxmono.runtime.sharding import scan

if TYPE_CHECKING:
    import optax


def _name(optimizer: Any) -> str:
    """The functions that made an optimiser, such as "scale_by_adam + scale"."""

    def makers(value: Any) -> list[str]:
        if isinstance(value, list | tuple) and not hasattr(value, "update"):
            return [name for item in value for name in makers(item)]
        function = getattr(value, "update", value)
        if not callable(function):
            return []
        maker = getattr(function, "__qualname__", type(value).__name__).split(".")[0]
        if maker not in ("chain", "with_extra_args_support"):
            return [maker]
        return makers([cell.cell_contents for cell in function.__closure__ or ()])

    return " + ".join(dict.fromkeys(makers(optimizer)))


class _Memory(NamedTuple):
    logits: Array  # [components]
    optimizer_state: Any


class OnlineGradient(MixtureLearner):
    """Learn the logits of a mixture of Uniform(0, s) with one optimiser step a point.

    The state has a fixed size, and every iterate is a calibrator whatever the optimiser
    does. The optimiser is part of the pytree's structure: reuse one object to avoid
    recompiling.

    Args:
        optimizer: any `optax.GradientTransformation` that can work on a flat vector. The default
            is Adam at the rate 0.5 / sqrt(t + 10).
        components: what to mix, one row each. The default is `experts.uniforms()`.
        log_prior: [components], the first logits. The default is equal weights, but the
            default components start with half on s = 1.

    Examples:
        >>> import optax
        >>> learner = jm.OnlineGradient(optax.sgd(1.0), jm.experts.uniforms([0, 0.5, 1]))
        >>> print(np.round(np.exp(learner.log_likelihoods([0.9, 0.1])), 3))
        [0.5   1.269]
    """

    optimizer: Any = static()

    def __init__(
        self,
        optimizer: "optax.GradientTransformation | None" = None,
        components: Histogram | None = None,
        log_prior: Values | None = None,
    ) -> None:
        optimizer = descent.default_optimizer() if optimizer is None else optimizer
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(f"optimizer is {optimizer!r}. Pass one such as optax.adam(0.05).")
        self._adopt(components, log_prior)
        self._set(optimizer=optimizer)
        if optimizer is not descent.default_optimizer():
            self._require_usable_optimizer()

    def __getstate__(self) -> dict[str, Any]:
        # No optimiser can be pickled, but the default one can be made again.
        is_default = self.optimizer is descent.default_optimizer()
        return vars(self) | ({"optimizer": None} if is_default else {})

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._set(**fields | {"optimizer": fields["optimizer"] or descent.default_optimizer()})

    def _require_usable_optimizer(self) -> None:
        def one_step(logits: Array) -> Any:
            return descent.step(self.optimizer, (logits, self.optimizer.init(logits)), logits)

        try:
            jax.eval_shape(one_step, jax.ShapeDtypeStruct((self.table.size,), default_float()))
        except Exception as error:  # An optimiser can fail in any way.
            raise ValueError(
                f"The optimizer {_name(self.optimizer)} cannot work here, where it gets one vector"
                f" of parameters, its gradient, value and value_fn ({error!s:.200})."
                " Choose another, such as optax.adam(0.05)."
            ) from error

    def _start(self, capacity: int | None, dtype: jnp.dtype) -> tuple[_Memory, Array]:
        logits = self.log_prior.astype(dtype)
        return _Memory(logits, self.optimizer.init(logits)), self._has_sound_parts

    def _density(self, state: State) -> Histogram:
        return self.table.mixed(weights.normalised(state.memory.logits))

    def _advance(self, state: State, xs: Array) -> tuple[_Memory, Array]:
        if self.table.grid is None:
            learn = partial(descent.step, self.optimizer)
            memory, log_f = scan(lambda now, x: learn(now, self.table.at(x)), (*state.memory,), xs)
        else:
            # The search for every cell comes first, in one wide step.
            memory, log_f = descent.descend(self.optimizer, (*state.memory,), self.table.scores(xs))
        return _Memory(*memory), log_f
