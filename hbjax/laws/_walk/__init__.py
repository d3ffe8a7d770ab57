"""Laws of the walk with disasters, of the paper's section 7.

From the state m, the walk *falls* to 0 with the chance of success at index m of power trials.
Otherwise it *climbs* to m + 1. An *excursion* lasts from one visit to 0 until the next.
"""
