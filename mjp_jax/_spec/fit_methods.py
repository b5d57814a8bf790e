"""The ways to update parameters. A path method, given to `fit`, means NUTS given the path."""

import equinox as eqx

from .._arrays import whole_number


class MarginalNUTS(eqx.Module):
    """NUTS on the exact marginal likelihood, then an independent draw of the paths. For few states."""


class ZhangRao(eqx.Module):
    """Zhang and Rao's random walk, with the skeleton summed out, `steps` times a draw. For one finite process."""

    steps: int = eqx.field(static=True, default=5)

    def __check_init__(self) -> None:
        whole_number(self.steps, "steps", 1)


class PMMH(eqx.Module):
    """Particle marginal Metropolis-Hastings. For counts; `particles` is chosen in warm-up if left out."""

    particles: int | None = eqx.field(static=True, default=None)
    guided: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.particles is not None:
            whole_number(self.particles, "particles", 2)
