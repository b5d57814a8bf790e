"""How options are read, with no fit."""

import dataclasses

import pandas as pd
import pytest

from mjp_jax._priors import _matches
from mjp_jax._studies.model.definition import Definition
from mjp_jax._studies.study import Study

TABLE = pd.DataFrame([(i, t, 1 + t * (1 + i % 2), 1 + i % 3) for i in range(12) for t in (0, 1)], columns=list("itsc"))


def options(**given):
    blank = dict.fromkeys(field.name for field in dataclasses.fields(Definition))
    usual = {"subject": "i", "time": "t", "state": "s", "transitions": "1:2,1:3,2:3", "time_unit": "years"}
    return Definition.of(blank | usual | {"covariates": "c"} | given)


@pytest.mark.parametrize(
    ("table", "given", "columns"),
    [
        (TABLE, {}, ["c"]),
        (TABLE, {"factors": ["c"]}, ["c=2", "c=3"]),
        (TABLE, {"factors": "C", "reference": {"c": 2}}, ["c=1", "c=3"]),
        (TABLE.assign(c=pd.Categorical(TABLE.c, [3, 1, 2, 7])), {}, ["c=1", "c=2"]),
    ],
)
def test_numbers_are_levels_if_they_are_said_to_be(table, given, columns):
    assert Study.read(table, options(**given)).model.covariates.names == columns


def test_pairs_make_one_group_of_equal_rates():
    assert options(equal_rates=[(1, 3), (2, 3)]).equal_rates == options(equal_rates="1:3,2:3").equal_rates


def test_a_code_has_one_meaning():
    with pytest.raises(ValueError, match="two meanings"):
        Study.read(TABLE, options(state_set=["9=1,2", "9=2,3"]))


def test_a_covariate_s_prior_covers_its_levels():
    assert _matches("hazard_ratio[*][arm]", "hazard_ratio[1:2][arm=new]")
    assert not _matches("hazard_ratio[*][arm]", "hazard_ratio[1:2][army=new]")
