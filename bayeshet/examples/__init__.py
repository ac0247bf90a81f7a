"""Simulated data in the shape of each published study. None of it is real."""

from bayeshet.examples.marked import dippers, wolves
from bayeshet.examples.penguins import penguin_chicks, penguin_condition
from bayeshet.examples.seabirds import kittiwakes

__all__ = ["dippers", "wolves", "kittiwakes", "penguin_chicks", "penguin_condition"]
