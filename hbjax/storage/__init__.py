"""Saving and loading, in a versioned format that holds no code."""

from hbjax.storage._archive import load, save
from hbjax.storage._files import replacing
