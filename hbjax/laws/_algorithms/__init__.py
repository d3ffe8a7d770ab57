"""Ways to compute and to draw that several laws share."""
