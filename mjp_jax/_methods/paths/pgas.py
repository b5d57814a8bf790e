import functools

from ..._engines.sweep.gibbs import SkeletonSampler
from ..._engines.sweep.particle_gibbs import particle_gibbs
from .skeleton import ParticleMethod


class PGAS(ParticleMethod):
    """Particle Gibbs with ancestor sampling: Algorithm 5 of Miasojedow and Niemiro (2015).

    A step costs the same whatever the number of states.

    Args:
        particles: how many, at least 2.

    Examples:
        >>> method = mjp.PGAS(particles=20)
    """

    def _skeleton_sampler(self) -> SkeletonSampler:
        return functools.partial(particle_gibbs, particles=self.particles, ancestor_sampling=True)
