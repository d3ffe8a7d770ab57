"""The model of churn behind `outlook`, and how it answers.

The fit:

    cells.py       who was at risk and who left, in each cohort at each age
    renewals.py    the ages at which contracts renew
    terms.py       the model's terms; design.py, their design matrix
    penalised.py   the penalised logistic fit; covariates.py, that of the customers' own columns
    effects.py     what is kept of the fit; findings.py, the same in words
    fitting.py     runs those for each data set

The answers:

    ahead.py       the hazards that customers will meet
    limits.py      the limits of any figure that is made of those
    kernels.py     each question's figure
    answers.py     runs the kernels; kinds.py, members.py and rows.py say for whom

`subscribers` and `revenue` then add the chance in who leaves, in `forecasting/_subscribers.py`.

docs/methods/forecasts.md has the formulas on one page, under "A base on its calendar".
"""
