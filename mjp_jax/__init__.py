"""Exact Bayesian inference for Markov jump processes and continuous time Bayesian networks."""

from . import examples
from ._driver.path_sampler import path_sampler
from ._driver.sample import sample
from ._driver.simulate import simulate
from ._driver.store import load
from ._errors import ConvergenceWarning, ImpossibleEvidenceError
from ._results.posterior import Posterior
from ._spec.cohort import Cohort
from ._spec.evidence import Entered, Events, Exact, InSet, Noisy, ObservedPath
from ._spec.methods import FFBS, PGAS, SMC, ConditionalSMC, ParticleGibbs
from ._spec.models import CTBN, MJP, InitialLaw, PoissonCounts, ReactionNetwork
from ._spec.modulation import Piecewise, Smooth
from ._spec.path import Path
from ._spec.virtual import Homogeneous, Proportional, Uniformization
