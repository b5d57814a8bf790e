"""The options of `mjp-jax fit`. They are apart from the command, which imports heavy libraries."""

import argparse
import pathlib

from .._files.tables.dates import DATE_ORDERS, DAYS_IN


def _repeatable(group: argparse._ArgumentGroup, flag: str, metavar: str, meaning: str) -> None:
    group.add_argument(flag, action="append", default=[], metavar=metavar, help=f"{meaning}; repeatable")


def _add_table(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    for name in ("subject", "time", "state"):
        add(f"--{name}", required=name != "state", metavar="COLUMN", help=f"the column of each visit's {name}")
    add("--weights", metavar="COLUMN", help="how many subjects each subject counts as")
    add("--sheet", help="of a workbook: its name, or its number from 1")
    add("--time-unit", choices=list(DAYS_IN), default="years", help="what dates are counted in (default: years)")
    meaning = "the codes for a missing value, in place of the usual ones, such as NA,none or dose=-99"
    _repeatable(group, "--missing", "[COLUMN=]CODES", meaning)
    add("--date-order", choices=DATE_ORDERS, help="if dates such as 03/04/2020 are ambiguous")
    add("--decimal", choices=["point", "comma"], help="if numbers such as 1,234 are ambiguous")
    add("--encoding", help="such as cp1250, if the one detected is wrong")


def _add_model(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--transitions", required=True, metavar="FROM:TO,...", help="the jumps that can happen, such as 1:2,2:1,2:3")
    meaning = "columns that act on all rates, such as sex,age"
    add("--covariates", nargs="+", action="extend", default=[], metavar="COLUMNS", help=meaning)
    add("--factors", default="", metavar="COLUMNS", help="covariates whose numbers are levels, such as centre")
    _repeatable(group, "--effect", "COLUMN=FROM:TO,...", "a covariate on these transitions only, such as sex=1:2,2:3")
    _repeatable(group, "--equal-effects", "COLUMN=FROM:TO,...", "one hazard ratio for these transitions")
    _repeatable(group, "--equal-rates", "FROM:TO,...", "one rate for these transitions")
    _repeatable(group, "--fixed-rate", "FROM:TO=RATE", "a rate that is known")
    _repeatable(
        group, "--reference", "COLUMN=VALUE", "the level to compare with, or the number at which rates are given"
    )
    add("--periods", default="", metavar="TIMES", help="rates change at these values of the time column, such as 5,10")
    _repeatable(group, "--phases", "STATE=COUNT", "hidden phases of a state, so that a stay need not be exponential")
    _repeatable(group, "--prior", "NAME=LAW", "such as 'rate[1:2]=between(0.05,0.5)', which is its 95%% interval")


def _add_observations(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--exact-entry", default="", metavar="STATES", help="states whose time of entry is exact, such as death")
    add("--all-entries", default="", metavar="STATES", help="every entry into these states has a row")
    meaning = "every row is an exact jump or, if it repeats the state, the end of observation"
    add("--exact-times", action="store_true", help=meaning)
    meaning = "what each row is: visit, entry (an exact time, from an unknown state) or jump (from the previous row's)"
    add("--kind", metavar="COLUMN", help=meaning)
    add("--misclassify", default="", metavar="TRUE:SEEN,...", help="the mistakes that can happen after the first visit")
    meaning = "mistakes can happen at the first visit too; estimates the law of the first state"
    add("--misclassify-first", action="store_true", help=meaning)
    add("--verified", metavar="COLUMN", help="1 or yes in the rows that are free of mistakes")
    _repeatable(group, "--state-set", "CODE=STATES", "a code for a true state that is one of these, such as 99=1,2,3")
    _repeatable(group, "--seen-set", "CODE=STATES", "a code for a reading that was one of these, with its mistakes")
    add("--marker", metavar="COLUMN", help="a measured value, Normal given the state; beside --state or in its place")


def _add_predictions(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--predict", metavar="HORIZONS", help="lengths of time, such as 5,10 or inf, for predictions.csv")
    _repeatable(group, "--predict-at", "COLUMN=VALUE,...", "the covariates' values (default: as in the summary)")
    add("--predict-from", metavar="TIME", help="when the horizons begin, if there are periods (default 0)")
    add("--discount", metavar="RATE", help="adds the time in each state, discounted at this rate")
    _repeatable(group, "--predict-reach", "STATES", "adds the chance of reaching any of these states, and the time")
    _repeatable(group, "--predict-subject", "SUBJECT", "adds where this subject will be, after the last visit")


def add_command(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    fit = commands.add_parser("fit", help="fit a multi-state model to a table of visits", allow_abbrev=False)
    fit.add_argument("file", type=pathlib.Path, help="a CSV, Excel, Parquet or Stata file with one row for each visit")
    meaning = "for the results (default: results)"
    fit.add_argument("--out", type=pathlib.Path, default=pathlib.Path("results"), metavar="FOLDER", help=meaning)
    _add_table(fit.add_argument_group("the table"))
    _add_model(fit.add_argument_group("the model"))
    _add_observations(fit.add_argument_group("what the rows mean"))
    _add_predictions(fit.add_argument_group("predictions"))
    return fit
