import functools

from ..._engines.sweep.gibbs import SkeletonSampler
from ..._engines.sweep.particle_gibbs import particle_gibbs
from .skeleton import ParticleMethod


class ParticleGibbs(ParticleMethod):
    """Particle Gibbs without ancestor sampling. It mixes slowly at the start of a long path."""

    def _skeleton_sampler(self) -> SkeletonSampler:
        return functools.partial(particle_gibbs, particles=self.particles, ancestor_sampling=False)
