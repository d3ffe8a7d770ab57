"""The usual words for each role.

They only propose a role. A flag overrides them, and where they leave it open the user is asked.
"""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# The label of a row or a column of totals.
_TOTALS = "totals?|sums?|summe|gesamt|insgesamt|totale|somme"
TOTAL = re.compile(rf"(grand |sub-?|row |column )?({_TOTALS})\b[\s:.]*(\(.*\))?", re.I)

# Time.
_WORDS_FOR_UNIT = {
    "day": "d day days tag tage jour jours dia día dias días giorno dag dy день",
    "week": "w wk week weeks woche wochen semaine semaines semana semanas settimana неделя",
    "month": "m mo mth month months monat monate mois mes mês meses mese mesi maand месяц",
    "quarter": "q qtr quarter quarters quartal trimestre квартал",
    "year": "y yr fy year years jahr jahre an ans année año años ano anno jaar год",
}
# The unit of time that each of those words means.
TIME_UNIT = {word: unit for unit, words in _WORDS_FOR_UNIT.items() for word in words.split()}
PERIOD = _words("time times period periods cycle cycles trial trials") | {
    word for unit in _WORDS_FOR_UNIT for word in (unit, f"{unit}s")
}
# The names of a length of time.
SPAN = _words("t k age tenure duration lifetime wait dauer laufzeit durée duración durata")
# The whole name of a column of times.
TIME = PERIOD | SPAN | {"date"}
# The words that suggest time inside a longer name.
TIMELIKE = TIME | {word for word in TIME_UNIT if len(word) > 2} | _words("periode période periodo")

# Numbers: the weight of a row, the size of a cohort, money, and shares.
COUNT = _words("count counts n weight weights freq frequency number")
SIZE = _words(
    "size n count total users customers subscribers members accounts clients people subjects "
    "signups installs new acquired start initial starting base enrolled"
)
MONEY = _words("price amount cost fee mrr revenue charges salary")
SHARE = _words("% pct perc percent percentage share rate ratio fraction proportion")

# Labels: of data sets, of places, and of the units in which species are looked for.
GROUP = _words("group cohort segment plan arm site plot sample station market series")
PLACES = _words("location locality county state country habitat observer")
SAMPLING_UNITS = _words("unit plot trap quadrat transect sample station genome chapter")
# The whole name of a column that tells the rows apart.
IDENTIFIER = _words("id index no row subject customer user patient")
# A name such as "customer_id" is a word of `SUBJECT` and one of `KEY`.
SUBJECT = _words(
    "customer cust user subscriber member account client patient subject person employee "
    "subscription sub policy contract email donor student player"
)
KEY = _words("id no number num key uuid")
# Labels that stand for no one species.
PLACEHOLDER = _words(
    "unidentified unknown unassigned unclassified undetermined indet other others na n/a nan null "
    "none missing ? -"
)
SPECIES = _words("species taxon taxa otu asv word token gene type allele")

# The names of a column of flags, by what "yes" means in it.
CENSORED = _words("censored is_censored cens censor")
EVENT = _words("event observed churned churn died failed converted conceived")
# The values of a status: for one who left, one who stayed, and a payment that did not arrive.
LEFT = EVENT | _words(
    "cancelled canceled cancel inactive lapsed left lost ended expired terminated closed gone "
    "unsubscribed deactivated exited attrited resigned dead death deceased relapsed failure "
    "pregnant gekündigt résilié cancelado inactivo inaktiv"
)
STAYED = _words(
    "active alive censored retained current ongoing open stayed existing subscribed paused "
    "trialing living running waiting aktiv actif activo ativo attivo"
)
UNPAID = _words(
    "failed failure declined refunded refund void voided uncollectible unpaid draft disputed "
    "chargeback reversed rejected error not"
)
# Words in the names of the columns of start dates and of end dates.
START = _words(
    "start started begin began created signup sign signed joined join subscribed opened "
    "activated activation acquired acquisition enrolled enrollment registered registration hire "
    "hired from since first cohort"
)
END = (LEFT - {"observed"}) | _words(
    "end cancellation termination stop stopped exit close deactivation to leave"
)
