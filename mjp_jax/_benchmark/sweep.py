"""Runs each workload with more and more chains, until the time or the memory is spent."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

from .._api.sample import sample
from .._errors import ConvergenceWarning
from .._results.posterior import Posterior
from .score import SCORED_CHAINS, Check, check, efficiency, statistics
from .workloads import T_MAX, TIMES, WORKLOADS, Workload

DRAWS, WARMUP, GROWTH = 1000, 100, 4
_SHORT_SECONDS = 3  # a shorter call is timed again, since imports and first uses would show in it


class Timing(NamedTuple):
    workload: str
    method: str
    chains: int
    compile_seconds: float
    run_seconds: float  # of a whole call, with set-up and warm-up, but without compilation
    ess: float
    check: Check

    @property
    def ess_per_second(self) -> float:
        return self.ess / self.run_seconds


@contextlib.contextmanager
def _compilations() -> Iterator[list[tuple[float, float]]]:
    """When JAX began and ended tracing, lowering or compiling anything."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)


def _covered(spans: list[tuple[float, float]]) -> float:
    """Spans nest, and must count once."""
    seconds = reached = 0.0
    for start, end in sorted(spans):
        seconds, reached = seconds + max(end - max(start, reached), 0), max(end, reached)
    return seconds


class ChainSweep:
    def __init__(self, names: Sequence[str], seconds: float, memory: float, most_chains: int, seed: int) -> None:
        self.seconds, self.memory, self.most_chains, self.seed = seconds, memory, most_chains, seed
        self._deadline = time.perf_counter() + seconds
        self.workloads = {name: WORKLOADS[name]() for name in names}
        self.points: list[Timing] = []
        self.stops: dict[str, str] = {}  # why each workload went no further

    def _call(self, workload: Workload, chains: int) -> tuple[Posterior, float, float]:
        """The draws, the seconds spent compiling, and the other seconds."""
        key = jax.random.fold_in(jax.random.key(self.seed), chains)
        with _compilations() as spans, warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # few chains have few draws, as the check will say
            began = time.perf_counter()
            posterior = sample(
                key,
                workload.model,
                workload.evidence,
                T_MAX,
                chains=chains,
                draws=DRAWS,
                warmup=WARMUP,
                at=TIMES,
                method=workload.method,
                memory_limit=self.memory / 2,  # for the buffers, and again for the draws
                progress=False,
            )
            seconds = time.perf_counter() - began
        if posterior._shape[1] < DRAWS:
            raise KeyboardInterrupt  # which `sample` took as the end of its run
        return posterior, _covered(spans), seconds - _covered(spans)

    def _measure(self, name: str, chains: int) -> Timing:
        workload = self.workloads[name]
        posterior, compiling, running = self._call(workload, chains)
        ess = efficiency(statistics(posterior, posterior.jumps, SCORED_CHAINS)) * chains * DRAWS
        method, checked = posterior.method, check(workload.events(posterior), workload.exact)
        del posterior
        if running < _SHORT_SECONDS:
            running = self._call(workload, chains)[2]
        return Timing(name, method, chains, compiling, running, ess, checked)

    def __iter__(self) -> Iterator[Timing]:
        """The workloads take turns, so that none uses up the time. One chain is run whatever it takes."""
        chains, expected = 1, dict[str, float]()
        while going := [name for name in self.workloads if name not in self.stops]:
            for name in going:
                began = time.perf_counter()
                if chains > self.most_chains:
                    self.stops[name] = f"{chains:,} chains are more than were asked for"
                elif name in expected and began + expected[name] > self._deadline:
                    self.stops[name] = f"{chains:,} chains might not fit the time"
                elif point := self._measure_if_it_fits(name, chains):
                    spent = time.perf_counter() - began
                    expected[name] = point.compile_seconds + GROWTH * (spent - point.compile_seconds)
                    self.points.append(point)
                    yield point
            chains *= GROWTH

    def _measure_if_it_fits(self, name: str, chains: int) -> Timing | None:
        try:
            return self._measure(name, chains)
        except (ValueError, MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
                raise
            self.stops[name] = f"{chains:,} {'chains do' if chains > 1 else 'chain does'} not fit the memory"
            return None
