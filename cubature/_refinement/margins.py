"""Every safety factor on a reported error.

Each turns a measured difference into a bound that should hold. Two sweeps justify them, and must be
run again whenever one changes: `python -m papers.error_bars` counts how often the reported error
holds the true one, and `python -m papers.extremes` looks for wrong numbers that are called
converged. The manual's page on accuracy has their results.
"""

# Steps

SERIES = 1.5  # on the rest of a series in the step, for the terms after its first
UNSUPPORTED = 2.0  # again, where the order that was observed is not that of the series
COMPETING = 3.0  # on the distance to a fuller extrapolation, which on few steps is itself far off
LOGARITHM = 0.04  # of an American's last change: its series has logarithms, which powers miss

# A method's own error

CONFIDENCE = 0.995  # one-sided, so that sampling noise counts as a 99% interval
HALVED = 2.0  # on the distance to a method with at most half of the error, which makes it a bound
LUCK = 30.0  # a change this many times smaller than the one before may be a coincidence
RECOMBINED = 2.0  # on recombination's noise, since two looser runs measure it only roughly
# Shares of the difference from a coarser lattice. Its error is mostly ten times ours, but under
# twice where a kink is unresolved. One part varies from level to level, and one does not.
LATTICE_VARYING, LATTICE_COMMON = 0.08, 0.45
LATTICE_CORNERED = 1.5  # for the second at a barrier, where the order in the nodes is 2 or less
LATTICE_DOUBT = 2.0  # one check in fifty falls short by luck, and hardly any by more than this
SPARE = 0.1  # of the tolerance; such doubt is counted up to this, which costs hardly any work

# Spectral elements

TOP_MODES = 0.05  # of what the two highest modes add; it stands in where two degrees agree by luck
ALIASED = 5.0  # on those of a driver with a kink, where the next modes are hardly smaller
FAR_DERIVATIVE = 10.0  # times a far end's share of the price's tolerance: tails move faster
DRAWN_IN = 4.0  # on the change from drawing an end in: tails may fall as slowly as a root
ROUNDED_STAGES = 5.0  # on the usual rounding, for some forty solves in a row

# Audits

HOPELESS = 30  # times the rounding error, below which no refinement would help
ROUNDING = 2e-14  # relative; what some hundred operations in a row leave
FEATURE = 2.0  # on the estimate of what a thin feature is worth, which is good to about that
OUTSIDE = 3.0  # on the distance beyond a no-arbitrage bound, as the price is seldom on the bound
WITNESS_NOISE = 5.0  # standard errors; a right answer lies further off less than once in a million
WITNESS_BIAS = (
    4.0  # on the change from halving the steps: 2.4 bounds order 1/2, and the rest is noise
)
