import functools

from ..._engines.sweep.gibbs import SkeletonSampler
from ..._engines.sweep.particle_gibbs import particle_gibbs
from .skeleton import ParticleMethod


class ParticleGibbs(ParticleMethod):
    """Particle Gibbs without ancestor sampling (Andrieu, Doucet and Holenstein 2010).

    It mixes slowly at the start of a long path.

    Args:
        particles: how many, at least 2.

    Examples:
        >>> method = mjp.ParticleGibbs(particles=20)
    """

    def _skeleton_sampler(self) -> SkeletonSampler:
        return functools.partial(particle_gibbs, particles=self.particles, ancestor_sampling=False)
