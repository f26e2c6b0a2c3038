"""The mean reading of each mode."""

from gpugbs._validation import statistics
from gpugbs._validation.check import Check
from gpugbs._validation.trial import Trial


def check_means(trial: Trial) -> Check:
    own, (_, means, products, _) = trial.averages
    score = statistics.scores if trial.exact else statistics.two_sample_scores
    scores = score(own.means, own.products.diagonal(), means, products.diagonal(), own.shots)
    return trial.moment_check("means", scores, own.means, means)
