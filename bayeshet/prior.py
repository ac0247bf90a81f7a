"""The priors that ``priors=`` accepts."""

from bayeshet.effects.priors import GammaPrecision, HalfNormal, Normal, Uniform

__all__ = ["GammaPrecision", "HalfNormal", "Normal", "Uniform"]
