"""Simulated data in the shape of each published study. None of it is real."""

from bayeshet.examples.fledglings import penguin_first_year, penguin_fledglings
from bayeshet.examples.marked import dippers, wolves
from bayeshet.examples.penguins import penguin_chicks, penguin_condition
from bayeshet.examples.scrub_jays import scrub_jay_breeders, scrub_jay_juveniles, scrub_jay_pedigree
from bayeshet.examples.seabirds import kittiwakes
from bayeshet.examples.watched import fawns, nests

__all__ = [
    "dippers",
    "fawns",
    "nests",
    "wolves",
    "kittiwakes",
    "penguin_chicks",
    "penguin_condition",
    "penguin_first_year",
    "penguin_fledglings",
    "scrub_jay_breeders",
    "scrub_jay_juveniles",
    "scrub_jay_pedigree",
]
