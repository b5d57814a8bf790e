"""Multi-state studies: from a table of visits to a posterior, its predictions, and the files that report on it.

    options -> scheme, covariates -> points -> timeline -> likelihood -> sampling -> fitted -> predictions, outputs

A *state* is one of the user's. A *phase* is what the process is really in: a state has one, unless it is given more.
A *point* is a moment of one subject: a row of the table, a cut between periods, or a time that is asked about.
A *pattern* is one combination of covariate values and period. A *position* is all parameters as one vector of reals.
"""
