"""The code for accelerators, run on the CPU against the same references, and exported for CUDA."""

import pytest
from helpers import ROOT, run_python

KERNELS = [
    "api/test_composition.py::test_an_overflow_is_reported_and_the_step_can_be_repeated",
    "api/test_composition.py::test_path_kernels_export_for_cuda",
    "api/test_composition.py::test_the_joint_density_and_its_gradient_by_hand",
    "core/test_forward.py::test_a_long_series",
    "core/test_skeleton.py::test_a_rare_jump_has_its_chance_wherever_it_stands",
    "core/test_skeleton.py::test_updates_keep_the_enumerated_law[FFBS]",
    "core/test_skeleton.py::test_updates_keep_the_enumerated_law[PGAS2]",
]
METHODS = [
    "methods/test_networks.py::test_a_cyclic_network[FFBS]",
    "methods/test_fit.py::test_parameters_in_rates_initial_law_and_noise[chosen]",
    "methods/test_direct.py::test_a_stiff_model_costs_by_its_true_jumps",
    "methods/test_direct.py::test_as_a_pure_kernel[False]",
    "methods/test_direct.py::test_many_joint_states_within_the_default_memory[20]",
    "methods/test_one_process.py::test_every_kind_of_evidence_together",
]


@pytest.mark.ci
@pytest.mark.parametrize("tests", [KERNELS, METHODS], ids=["kernels", "methods"])
def test_the_code_for_accelerators(tests):
    code = """
import pytest
from mjp_jax._backend.platform import for_cpu
assert not for_cpu()
assert pytest.main(["-q", "-m", "not slow", "-p", "no:cacheprovider", *sys.argv[1:]]) == 0
"""
    assert " passed" in run_python(code, *(ROOT / "tests" / test for test in tests), MJP_JAX_CODE_FOR="accelerator")
