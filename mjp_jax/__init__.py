"""Exact Bayesian inference for Markov jump processes and continuous time Bayesian networks."""

from ._interrupts import heeding_interrupts as _heeding_interrupts

with _heeding_interrupts():  # importing takes a second or two, in which a Ctrl-C could be lost
    from . import examples, plot
    from ._api.fit import fit
    from ._api.likelihoods import gamma_update, log_density, particle_log_likelihood, sufficient_statistics
    from ._api.marginals import marginal_log_likelihood, state_probabilities
    from ._api.path_sampler import path_sampler
    from ._api.sample import sample
    from ._api.simulate import simulate, try_simulate
    from ._backend.cache import keep_compiled_code
    from ._errors import ConvergenceWarning, ImpossibleEvidenceError
    from ._files.ctbn.reading import read_network, read_trajectories
    from ._files.ctbn.writing import write_network, write_trajectories
    from ._files.visits import read_visits
    from ._learning.learn import learn_ctbn
    from ._learning.result import LearnedCTBN
    from ._methods.parameters.marginal_nuts import MarginalNUTS
    from ._methods.parameters.pmmh import PMMH
    from ._methods.parameters.zhang_rao import ZhangRao
    from ._methods.paths.conditional_smc import ConditionalSMC
    from ._methods.paths.direct import Direct
    from ._methods.paths.ffbs import FFBS
    from ._methods.paths.particle_gibbs import ParticleGibbs
    from ._methods.paths.pgas import PGAS
    from ._methods.paths.smc import SMC
    from ._results.posterior import Posterior
    from ._run.store import load
    from ._sbml.read import read_sbml
    from ._spec.cohort import Cohort
    from ._spec.evidence import Entered, Events, Exact, InSet, Noisy, ObservedPath
    from ._spec.jumps import JumpCounts, JumpTimes
    from ._spec.models.counts import InitialLaw, PoissonCounts, ReactionNetwork
    from ._spec.models.finite import MJP, BySubject
    from ._spec.models.network import CTBN
    from ._spec.modulation import Piecewise, Smooth
    from ._spec.path import Path
    from ._spec.trajectories import Trajectories
    from ._spec.virtual import Homogeneous, Proportional, Uniformization
    from ._studies.api import fit_study, load_study
    from ._studies.fitted import FittedStudy

__version__ = "0.2.0"

__all__ = [
    "CTBN",
    "FFBS",
    "MJP",
    "PGAS",
    "PMMH",
    "SMC",
    "BySubject",
    "Cohort",
    "ConditionalSMC",
    "ConvergenceWarning",
    "Direct",
    "Entered",
    "Events",
    "Exact",
    "FittedStudy",
    "Homogeneous",
    "ImpossibleEvidenceError",
    "InSet",
    "InitialLaw",
    "JumpCounts",
    "JumpTimes",
    "LearnedCTBN",
    "MarginalNUTS",
    "Noisy",
    "ObservedPath",
    "ParticleGibbs",
    "Path",
    "Piecewise",
    "PoissonCounts",
    "Posterior",
    "Proportional",
    "ReactionNetwork",
    "Smooth",
    "Trajectories",
    "Uniformization",
    "ZhangRao",
    "examples",
    "fit",
    "fit_study",
    "gamma_update",
    "keep_compiled_code",
    "learn_ctbn",
    "load",
    "load_study",
    "log_density",
    "marginal_log_likelihood",
    "particle_log_likelihood",
    "path_sampler",
    "plot",
    "read_network",
    "read_sbml",
    "read_trajectories",
    "read_visits",
    "sample",
    "simulate",
    "state_probabilities",
    "sufficient_statistics",
    "try_simulate",
    "write_network",
    "write_trajectories",
]
