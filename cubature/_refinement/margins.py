"""Every safety factor on a reported error.

Each turns a measured difference into a bound that should hold. Two sweeps justify them, and must be
run again whenever one changes: `python -m papers.error_bars` counts how often the reported error
holds the true one, and `python -m papers.extremes` looks for wrong numbers that are called
converged. The manual's page on accuracy has their results.
"""

# Steps

# The rest of a series in the step is taken as so many times its first term.
SERIES = 1.5
# It grows by this again where the order that was observed is not that of the series.
UNSUPPORTED = 2.0
# The distance to a fuller extrapolation counts so many times, since on few steps that is itself
# far off.
COMPETING = 3.0
# This share of an American's last change stays. Its series has logarithms, which powers miss.
LOGARITHM = 0.04

# A method's own error

# This level is one-sided, so sampling noise counts as a 99% interval.
CONFIDENCE = 0.995
# So many times the distance to a method with at most half of the error is a bound.
HALVED = 2.0
# A change that is so many times smaller than the one before may be a coincidence.
LUCK = 30.0
# Recombination's noise counts so many times, since two looser runs measure it only roughly.
RECOMBINED = 2.0
# A coarser lattice mostly has ten times our error, but under twice where a kink is unresolved. Of
# the difference from it, the first share varies from level to level, and the second does not.
LATTICE_VARYING = 0.08
LATTICE_COMMON = 0.45
# This takes the place of the second at a barrier, where the order in the nodes is 2 or less.
LATTICE_CORNERED = 1.5
# One check in fifty falls short by luck, and hardly any by more than this factor.
LATTICE_DOUBT = 2.0
# Such doubt is counted up to this share of the tolerance, which costs hardly any work.
SPARE = 0.1

# Spectral elements

# Where two degrees agree by luck, this share of what the two highest modes add stands in.
TOP_MODES = 0.05
# Under a driver with a kink the next modes are hardly smaller, so those count so many times.
ALIASED = 5.0
# Tails move faster than the price, so in a derivative a far end counts so many times its share of
# the price's tolerance.
FAR_DERIVATIVE = 10.0
# The change from drawing an end in counts so many times, since tails may fall as slowly as a root.
DRAWN_IN = 4.0
# Some forty solves in a row leave so many times the usual rounding.
ROUNDED_STAGES = 5.0

# Audits

# No refinement helps below so many times the rounding error.
HOPELESS = 30
# Some hundred operations in a row leave this relative error.
ROUNDING = 2e-14
# The estimate of what a thin feature is worth is good to about this factor.
FEATURE = 2.0
# The distance beyond a no-arbitrage bound counts so many times, as a price is seldom on the bound.
OUTSIDE = 3.0
# A right answer lies over so many standard errors from plain paths less than once in a million.
WITNESS_NOISE = 5.0
# The change from halving their steps counts so many times: 2.4 bounds order 1/2, and the rest is
# for noise.
WITNESS_BIAS = 4.0
