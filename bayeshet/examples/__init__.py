"""Simulated data in the shape of each published study. None of it is real."""

from bayeshet.examples.penguins import penguin_chicks, penguin_condition

__all__ = ["penguin_chicks", "penguin_condition"]
