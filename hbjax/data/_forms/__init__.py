"""The forms in which data are held: their sufficient statistics, and what follows from those."""
