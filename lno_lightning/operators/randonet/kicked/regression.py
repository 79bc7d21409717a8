"""A Bayesian regression for each variable, on one Gram matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import Self

import numpy as np

from lno_lightning.operators.fitting.posterior import Posterior, Prior
from lno_lightning.operators.fitting.whole_runs.chains import Array, Index
from lno_lightning.operators.randonet.kicked.features import AFFINE, FOLDS, Features

CHUNK = 2000  # rows of features that are held at a time
UPDATES = 3  # of the prior and the noise, in one solve
FIRST_FACTOR = 1e-4  # a weight's prior variance before them
DEPARTS = 10.0  # the log evidence for which a site departs from the law of its lattice
AGREED = 4.0  # the squares of the sum of two halves' fits, over those of their difference
LEAST_NOISE = 1e-12  # a variance, beside coordinates of size 1; the Gram matrix resolves no less


@dataclass(frozen=True)
class Steps:
    inputs: Array
    targets: Array
    weights: Array  # inverse to the size of the kicks. They depend on the inputs alone.
    block: Index  # errors may be alike within one

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: Index | slice) -> Self:
        return type(self)(*(x[rows] for x in vars(self).values()))

    def weighted(self, features: Features) -> Iterator[tuple[Array, Array, Index]]:
        """Features, targets and blocks, a few rows at a time."""
        for start in range(0, len(self), CHUNK):
            part = self[start : start + CHUNK]
            rows, weights = features(part.inputs), part.weights[:, None]
            rows *= weights
            yield rows, part.targets * weights, part.block


@dataclass(frozen=True)
class Sums:
    """All that the likelihood needs of some steps."""

    gram: Array
    moment: Array  # (features, variables)
    squares: Array
    count: int
    odd_gram: Array  # the same of every second block
    odd_moment: Array

    @classmethod
    def of(cls, steps: Steps, features: Features) -> Self:
        width, size = features.linear + len(features.phases), steps.targets.shape[1]
        grams, moments = np.zeros((2, width, width)), np.zeros((2, width, size))
        for half in range(2):
            for rows, targets, _ in steps[np.flatnonzero(steps.block % 2 == half)].weighted(
                features
            ):
                grams[half] += rows.T @ rows
                moments[half] += rows.T @ targets
        squares = steps.weights**2 @ steps.targets**2
        return cls(grams.sum(0), moments.sum(0), squares, len(steps), grams[1], moments[1])

    def __add__(self, other: Self) -> Self:
        return type(self)(*(x + vars(other)[name] for name, x in vars(self).items()))


@dataclass(frozen=True)
class Term:
    """Weights with one prior: those of a variable, or those that the sites of a field share."""

    outputs: Index  # that it is added to
    pooled: Index  # the places among those whose steps it is fitted to
    columns: Index  # (outputs, images, weights): the features whose sum each weight multiplies
    prior: Prior
    active: bool = True  # a site's own term is dropped unless the evidence is for it

    def posterior(self, sums: Sums, readout: Array, noise: Array) -> Posterior:
        """Given the `readout` of the terms before it."""
        gram = np.zeros((len(self.prior.shape),) * 2)
        for output, columns in zip(
            self.outputs[self.pooled], self.columns[self.pooled], strict=True
        ):
            for first, second in product(columns, columns):
                gram += sums.gram[np.ix_(first, second)] / noise[output]
        left = sums.moment[:, self.outputs] - sums.gram @ readout[:, self.outputs]
        return Posterior(gram, self.gathered(left, noise), self.prior)

    def departs(self, posterior: Posterior, sums: Sums, readout: Array, noise: Array) -> bool:
        """Whether the evidence is for it, and two halves of the data agree on it.

        The evidence alone would take a few large errors of the shared law for a site's own law.
        """
        signal = posterior.mean @ posterior.moment
        odd = sums.odd_moment[:, self.outputs] - sums.odd_gram @ readout[:, self.outputs]
        contrast = 2 * self.gathered(odd, noise) - posterior.moment
        agreed = signal > AGREED * contrast @ posterior.solve(contrast)
        return bool(agreed and signal / 2 + posterior.log_volume > DEPARTS)

    def gathered(self, pulls: Array, noise: Array) -> Array:
        """The gradient by its weights, from `pulls` as (..., features, its outputs)."""
        own = pulls[..., self.columns[self.pooled], self.pooled[:, None, None]].sum(-2)
        return (own / noise[self.outputs[self.pooled], None]).sum(-2)

    def add(self, weights: Array, readout: Array) -> None:
        values = np.broadcast_to(weights, self.columns.shape)
        np.add.at(readout, (self.columns, self.outputs[:, None, None]), values)


@dataclass(frozen=True)
class Regressions:
    """The terms are fitted in turn, each to what those before it leave."""

    features: Features
    terms: list[Term]
    noise: Array  # (variables,): the variance of a weighted residual
    readout: Array  # (features, variables)
    evidence: float = -np.inf

    @classmethod
    def first(cls, features: Features, noise: Array) -> Self:
        def term(
            outputs: Index, pooled: Index, reads: Callable[[int], tuple[Index, Index]]
        ) -> Term:
            columns, groups = zip(*map(reads, outputs), strict=True)
            factors = np.r_[1.0, np.full(groups[0].max(), FIRST_FACTOR)]
            prior = Prior(np.ones(len(groups[0])), groups[0], factors)
            return Term(outputs, pooled, np.stack(columns), prior)

        variables, terms = np.arange(len(noise)), []
        if lattice := features.lattice:
            fields = variables.reshape(lattice.fields, -1)
            terms = [term(field, lattice.members(0), features.tied) for field in fields]
        terms += [term(own, variables[:1], features.columns) for own in variables[:, None]]
        return cls(features, terms, noise, np.zeros((0, len(noise))))

    def solved(self, sums: Sums, updates: int = UPDATES) -> Self:
        """With the priors and the noise brought nearer to those of the greatest evidence."""
        readout, penalty = np.zeros_like(sums.moment), np.zeros_like(self.noise)
        terms, volume = [], 0.0
        for term in self.terms:
            if not term.active:
                terms.append(term)
                continue
            posterior = term.posterior(sums, readout, self.noise).tuned(updates)
            mean, prior = posterior.mean, posterior.prior
            needed = bool((prior.group == AFFINE).any())
            if active := needed or term.departs(posterior, sums, readout, self.noise):
                term.add(mean, readout)
                volume += posterior.log_volume
                penalty[term.outputs] += (mean**2 / prior.variances).sum() / len(term.outputs)
            terms.append(replace(term, prior=prior, active=active))
        misfit = sums.squares + (readout * (sums.gram @ readout - 2 * sums.moment)).sum(0)
        noise = ((misfit + self.noise * penalty) / sums.count).clip(LEAST_NOISE)
        evidence = volume - sums.count / 2 * float(np.log(noise).sum())
        return replace(self, terms=terms, noise=noise, readout=readout, evidence=evidence)

    def reopened(self) -> Self:
        """With the dropped terms to be tried again, but for those of a lattice that is uniform.

        In many steps any shared law shows its errors, and mending those site by site would break
        the lattice's symmetry.
        """
        lattice, size = self.features.lattice, len(self.noise)
        inner = np.tile(lattice.inner, lattice.fields) if lattice else np.zeros(size, bool)
        own = self.terms[-size:]
        uniform = not any(term.active for term in compress(own, inner))
        own = [
            replace(x, active=not (uniform and kept)) for x, kept in zip(own, inner, strict=True)
        ]
        return replace(self, terms=[*self.terms[:-size], *own])

    @property
    def departures(self) -> float:
        """The share of the variables that have a law of their own."""
        return float(np.mean([term.active for term in self.terms[-len(self.noise) :]]))

    def residuals(self, steps: Steps) -> Array:
        return np.concatenate([y - x @ self.readout for x, y, _ in steps.weighted(self.features)])

    def draws(self, steps: Steps, sums: Sums, count: int, rng: np.random.Generator) -> Array:
        """Readouts from the posterior, (count, features, variables).

        Each solves again, with a random prior mean and a random sign on the residuals of each
        block. So they hold for kicks that vary with the state, or are shared among variables.
        Where variables obey like laws, the prior shrinks all alike, and that bias does not average
        out. So the prior mean also moves along the weights, by one factor for all terms.
        """
        signs = rng.choice([-1.0, 1.0], (steps.block.max() + 1, count))
        pulls = np.zeros((count, *self.readout.shape))
        for rows, targets, block in steps.weighted(self.features):
            residuals = targets - rows @ self.readout
            names = np.unique(block)
            scores = np.stack([rows[block == k].T @ residuals[block == k] for k in names])
            pulls += np.tensordot(signs[names], scores, (0, 0))
        readout, changes = np.zeros_like(self.readout), np.zeros_like(pulls)
        alike = rng.normal(size=(count, 1)) * (1 - 1 / len(self.noise)) ** 0.5
        for term in (term for term in self.terms if term.active):
            posterior = term.posterior(sums, readout, self.noise)
            variances, earlier = posterior.prior.variances, changes[..., term.outputs]
            left = pulls[..., term.outputs] - np.tensordot(earlier, sums.gram, (1, 0)).swapaxes(
                1, 2
            )
            strays = rng.normal(size=(count, len(variances))) * variances**0.5
            pull = term.gathered(left, self.noise) + (strays + alike * posterior.mean) / variances
            for weights, change in zip(posterior.solve(pull.T).T, changes, strict=True):
                term.add(weights, change)
            term.add(posterior.mean, readout)
        # The jackknife over the directions tells the error of having only so many.
        lacking = np.stack([self._without(fold, sums) - self.readout for fold in range(FOLDS)])
        shares = rng.normal(size=(count, FOLDS)) * (1 - 1 / FOLDS) ** 0.5
        return self.readout + changes + np.tensordot(shares, lacking, 1)

    def _without(self, fold: int, sums: Sums) -> Array:
        """The readout with no weight on one fold of the cosines."""
        readout = np.zeros_like(self.readout)
        for term in (term for term in self.terms if term.active):
            kept = self.features.fold(term.columns[0, 0]) != fold
            prior = replace(term.prior, shape=term.prior.shape[kept], group=term.prior.group[kept])
            term = replace(term, columns=term.columns[..., kept], prior=prior)
            term.add(term.posterior(sums, readout, self.noise).mean, readout)
        return readout
