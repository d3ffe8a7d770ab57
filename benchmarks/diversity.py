"""Hill numbers of 10,000 samples against a bootstrap in NumPy, and how often their limits cover."""

import numpy as np
from scipy import optimize, special

import hbjax as hb
from benchmarks.communities import communities, coverage_at, hill_numbers
from benchmarks.timing import in_turn_with_loop

SAMPLES = 10_000
REPLICATES = 50
rng = np.random.default_rng(0)
LOG_FACTORIAL = special.gammaln(np.arange(100_000) + 1.0)


def log_choose(n, k):
    possible = (k >= 0) & (k <= n)
    logs = LOG_FACTORIAL[n] - LOG_FACTORIAL[k] - LOG_FACTORIAL[np.abs(n - k)]
    return np.where(possible, logs, -np.inf)


class Sample:
    """Chao et al. (2014), on the spectrum and with a table of factorials."""

    def __init__(self, counts):
        self.j, self.f = np.unique(counts[counts > 0], return_counts=True)
        self.n = n = int(counts.sum())
        self.f1 = np.sum(counts == 1)
        f2 = np.sum(counts == 2)
        self.unseen = (n - 1) / n * (self.f1**2 / (2 * f2) if f2 else self.f1 * (self.f1 - 1) / 2)
        self.decay = n * self.unseen / max(n * self.unseen + self.f1, 1)
        self.deficit = self.f1 / n * self.decay

    def deficit_at(self, m):
        if m >= self.n:
            return self.deficit
        absent = np.exp(log_choose(self.n - self.j, m) - log_choose(self.n - 1, m))
        return self.f @ (self.j * absent) / self.n

    def rarefied(self, m):
        k = np.arange(1, min(m, self.j[-1]) + 1)[:, None]
        logs = log_choose(self.j, k) + log_choose(self.n - self.j, m - k) - log_choose(self.n, m)
        spectrum = np.exp(logs) @ self.f
        p = k[:, 0] / m
        return np.array([spectrum.sum(), np.exp(spectrum @ special.entr(p)), 1 / (spectrum @ p**2)])

    def extrapolated(self, more):
        n = self.n
        j = self.j
        f = self.f
        z = self.decay
        r = np.arange(1, n)
        tail = self.f1 / n * z ** (1 - n) * (-np.log1p(-z) - np.sum(z**r / r))
        entropy = f @ (j / n * (special.digamma(n) - special.digamma(j))) + tail
        now = self.rarefied(n)
        before = self.rarefied(n - 1)
        whole = np.array([now[0] + self.unseen, np.exp(entropy)])
        rate = (now - before)[:2] / (whole - before[:2])
        low = now[:2] + (whole - now[:2]) * (1 - (1 - rate) ** more)
        pairs = f @ (j * (j - 1)) / (n * (n - 1))
        return np.append(low, 1 / (pairs + (1 - pairs) / (n + more)))

    def at_coverage(self, coverage):
        if self.deficit > 1 - coverage:
            return self.extrapolated(np.log((1 - coverage) / self.deficit) / np.log(self.decay))
        surplus = lambda m: self.deficit_at(round(m)) - (1 - coverage)
        return self.rarefied(round(optimize.brentq(surplus, 1, self.n, xtol=0.5)))

    def community(self):
        """The shares that the bootstrap draws from."""
        p = np.repeat(self.j, self.f) / self.n
        absent = p * (1 - p) ** self.n
        unseen = max(int(np.ceil(self.unseen)), 1)
        seen = p - self.deficit * absent / absent.sum()
        return np.append(seen, np.full(unseen, self.deficit / unseen))


def by_bootstrap(counts, coverage):
    sample = Sample(counts)
    shares = sample.community()
    replicates = rng.multinomial(sample.n, shares / shares.sum(), REPLICATES)
    errors = np.std([Sample(x).at_coverage(coverage) for x in replicates], axis=0, ddof=1)
    return sample.at_coverage(coverage) + np.outer([0, -1.96, 1.96], errors)


weights = rng.lognormal(0, 1.5, (SAMPLES, 300))
draws = rng.integers(1000, 3000, SAMPLES)
counts = rng.multinomial(draws, weights / weights.sum(axis=1, keepdims=True))
for coverage in (0.9, 0.975):
    ours = lambda c=coverage: hb.diversity(hb.Abundances.from_counts(counts), [0, 1, 2], coverage=c)
    theirs = lambda row, c=coverage: by_bootstrap(row, c)
    timing = in_turn_with_loop(ours, SAMPLES, theirs, counts[:140])
    beyond = np.mean(timing.result.size[0] > draws)
    what = f"orders 0, 1 and 2 at a coverage of {coverage}, {beyond:.0%} past their sample"
    timing.report(what, f"NumPy with {REPLICATES} replicates")
    gap = np.median(np.abs(timing.result.estimate[:, :140].T / timing.peer_result[:, 0] - 1))
    print(f"    the estimates differ by a median of {gap:.2%}")

covered = {}
for shares in communities().values():
    for n in (200, 2000):
        data = hb.Abundances.from_counts(rng.multinomial(n, shares, 1000))
        cases = [("by size", m, {"size": m}) for m in (n // 2, n, 2 * n)]
        cases += [("by coverage", m, {"coverage": coverage_at(shares, m)}) for m in (n // 2, 2 * n)]
        for name, size, how in [*cases, ("of the population", np.inf, {"size": np.inf})]:
            if how.get("coverage", 0) < 0.9995:
                _, lower, upper = map(np.asarray, hb.diversity(data, [1, 2], **how))
                truth = hill_numbers(shares, size)[1:, None]
                holds = (lower <= truth + 1e-9) & (truth - 1e-9 <= upper)
                covered.setdefault(name, []).extend(holds.mean(axis=1))
for name, shares in covered.items():
    low, middle = 100 * np.quantile(shares, [0, 0.5])
    print(f"  orders 1 and 2 {name}: 95% limits cover {low:.1f}% or more, median {middle:.1f}%")
