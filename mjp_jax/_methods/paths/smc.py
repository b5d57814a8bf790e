import functools

from ..._engines.sweep.gibbs import SkeletonSampler
from ..._engines.sweep.particle_gibbs import independent_smc
from .skeleton import ParticleMethod


class SMC(ParticleMethod):
    """A skeleton from Algorithm 4 of Miasojedow and Niemiro (2015), made exact by a Metropolis-Hastings step.

    Args:
        particles: how many, at least 2.

    Examples:
        >>> method = mjp.SMC(particles=20)
    """

    def _skeleton_sampler(self) -> SkeletonSampler:
        return functools.partial(independent_smc, particles=self.particles)
