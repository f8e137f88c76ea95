"""Distributions that fit ``torch.distributions``: the multivariate Student-t, and mixtures."""

from torchbayes.distributions.divergence import kl_bound
from torchbayes.distributions.mixture import EllipticalMixture
from torchbayes.distributions.student import MultivariateStudentT

__all__ = ["EllipticalMixture", "MultivariateStudentT", "kl_bound"]
