"""A model that writes only the five methods that every model must."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxkde._models.interface.model import Model
from jaxkde._numerics import normal
from jaxkde._numerics.unit import clear_of_bounds, from_logit


def logits(at):
    return clear_of_bounds(at, 1e-20).logit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogitNormal(Model):
    """The density of a normal vector after the logistic function on each axis."""

    mean: jax.Array
    covariance: jax.Array

    @property
    def dimension(self):
        return len(self.mean)

    def log_pdf(self, at):
        logs = jax.scipy.stats.multivariate_normal.logpdf(
            logits(at).T, self.mean[None], self.covariance
        )
        u, v = clear_of_bounds(at, 1e-20)
        return logs - (jnp.log(u) + jnp.log(v)).sum(axis=0)

    def rosenblatt(self, given, inverse):
        root = jnp.linalg.cholesky(self.covariance)
        if inverse:
            return from_logit(self.mean[:, None] + root @ normal.score(given))
        return normal.cdf(jnp.linalg.solve(root, logits(given) - self.mean[:, None]))

    def marginal(self, kept, settings):
        return LogitNormal(self.mean[kept], self.covariance[kept][:, kept])

    def conditional(self, kept, fixed, at, settings):
        across = self.covariance[fixed][:, kept]
        slopes = jnp.linalg.solve(self.covariance[fixed][:, fixed], across).T
        mean = self.mean[kept] + slopes @ (logits(at)[:, 0] - self.mean[fixed])
        return LogitNormal(mean, self.covariance[kept][:, kept] - slopes @ across)
