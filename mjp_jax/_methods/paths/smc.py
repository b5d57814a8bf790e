import functools

from ..._engines.sweep.gibbs import SkeletonSampler
from ..._engines.sweep.particle_gibbs import independent_smc
from .skeleton import ParticleMethod


class SMC(ParticleMethod):
    """A skeleton from plain sequential Monte Carlo, made exact by a Metropolis-Hastings step."""

    def _skeleton_sampler(self) -> SkeletonSampler:
        return functools.partial(independent_smc, particles=self.particles)
