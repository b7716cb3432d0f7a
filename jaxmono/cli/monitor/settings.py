"""The command's flags as the settings of a `Monitor`."""

import argparse
from typing import Any, NamedTuple

import jax

import jaxmono as jm
from jaxmono.cli import choices

KINDS = ("p-values", "scores", "neglog10", "pit")
_OWN_CALIBRATOR = "saved"  # stands for that of a state which was saved from Python


class Settings(NamedTuple):
    kind: str
    calibrator: str
    alpha: float
    direction: Any
    seed: int | None
    run_length: int | None
    resolution: float
    lag: int

    @property
    def of_scores(self) -> bool:
        return self.kind == "scores"

    @classmethod
    def of(cls, arguments: argparse.Namespace, resumed: jm.Monitor | None) -> "Settings":
        """Take each setting from its flag, or else from a saved state, or else use the default."""
        saved = {}
        if resumed is not None:
            saved = resumed.settings | {"calibrator": _OWN_CALIBRATOR}
            saved |= {k: v for k, v in resumed.metadata.items() if k in ("kind", "calibrator")}
        given = {
            name: value for name in cls._fields if (value := vars(arguments)[name]) is not None
        }
        for name, value in given.items():
            old = saved.get(name, value)
            if name == "kind" and {old, value} == {"p-values", "neglog10"}:
                continue
            if old != value and name != "resolution":
                raise ValueError(
                    f"{arguments.state} was saved with --{name.replace('_', '-')}"
                    f" {'unset' if old is None else old}, not {value}. Leave the flag out, or use"
                    " another file."
                )
        chosen = {**saved, **given}
        kind = chosen.get("kind", "scores" if "run_length" in given else "p-values")
        calibrator = "changepoint" if kind == "scores" else "adaptive"
        settings = cls(kind, calibrator, 0.05, "either", None, None, 0.0, 1)._replace(**chosen)
        if "direction" in given and not (settings.of_scores or settings.run_length):
            raise ValueError("--direction applies to scores. Add --kind scores, or leave it out.")
        if given.get("resolution") is not None and not 0 < settings.resolution < 1:
            raise ValueError(
                f"--resolution is {settings.resolution:g}. Pass the gap between possible"
                " p-values: 0.01 for two decimals, or 1 / B for B permutations."
            )
        return settings

    def monitor(self, n: int) -> jm.Monitor:
        """Make a new monitor with these settings, for a stream of about n values."""
        options = self._asdict()
        options["kind"] = "p-values" if self.kind == "neglog10" else self.kind
        with jax.enable_x64(True):
            calibrator = choices.estimator(options.pop("calibrator"), n)
        monitor = jm.Monitor(calibrator, **options)
        monitor.metadata = {"kind": self.kind, "calibrator": self.calibrator}
        return monitor
