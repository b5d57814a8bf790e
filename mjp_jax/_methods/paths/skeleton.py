"""The ways to update a path. All are exact; they differ in cost and mixing."""

import abc
import functools

import equinox as eqx

from ..._arrays import whole_number
from ..._core.sweep.ffbs import ffbs
from ..._core.sweep.gibbs import SkeletonSampler
from ..._core.sweep.particle_gibbs import independent_smc, particle_gibbs


class Method(eqx.Module):
    pass


class SkeletonMethod(Method):
    """Adds virtual jumps to one node at a time, and redraws its skeleton."""

    @abc.abstractmethod
    def _sampler(self) -> SkeletonSampler: ...


class _WithParticles(Method):
    particles: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        whole_number(self.particles, "particles", 2)


class FFBS(SkeletonMethod):
    """Forward filtering, backward sampling. For finite nodes; a step costs the square of the number of states."""

    def _sampler(self) -> SkeletonSampler:
        return ffbs


class PGAS(_WithParticles, SkeletonMethod):
    """Particle Gibbs with ancestor sampling. A step costs the same whatever the number of states."""

    def _sampler(self) -> SkeletonSampler:
        return functools.partial(particle_gibbs, particles=self.particles, ancestor_sampling=True)


class ParticleGibbs(_WithParticles, SkeletonMethod):
    """Particle Gibbs without ancestor sampling. It mixes slowly at the start of a long path."""

    def _sampler(self) -> SkeletonSampler:
        return functools.partial(particle_gibbs, particles=self.particles, ancestor_sampling=False)


class SMC(_WithParticles, SkeletonMethod):
    """A skeleton from plain sequential Monte Carlo, made exact by a Metropolis-Hastings step."""

    def _sampler(self) -> SkeletonSampler:
        return functools.partial(independent_smc, particles=self.particles)


class ConditionalSMC(_WithParticles):
    """Conditional SMC on the whole network, with particles simulated between observations and no virtual jumps.

    For large populations. `guided` steers counts toward the next exact observation.
    """

    particles: int = eqx.field(static=True, default=64)
    guided: bool = eqx.field(static=True, default=True, kw_only=True)
