"""The numbers by which `bits.derive` gives each use of a key a random stream of its own.

Results and checkpoints depend on them, so they never change. Two uses may share a number only if
they never derive from the same key.
"""

# The engine
BLOCKS = 0

# Points of a domain
INTERIOR_POINTS = 1
PIECE_CHOICES = 2
PIECE_POINTS = 3
PIECE_WEIGHTS = 1

# Sampling
WARM_UP = 3
FIRST_POINTS = 4
DRAWS = 5
SURFACE_RESAMPLING = 6
SURFACE_SHUFFLE = 7
SURFACE_PILOT = 8
SURFACE_DRAWS = 9
MASS_SEARCH = 19
MODE_SEARCH = 20

# Within one jump between pieces
PIECE_PROPOSALS = 1
PIECE_TESTS = 2

# Paths, averages and PDEs
UNIFORM_TRIES = 1
SECOND_ORDER = 2
MIXING_PILOT = 10
LEVELS = 11
DECAY_PILOT = 12
POISSON_PILOT = 13
UNIFORM_STARTS = 14
STARTS = 15

# Expectations and normalising constants
MOMENTS = 14
REFERENCE = 15
SCHEDULE = 16
PARTICLES = 17
NORMALIZER_GRADIENT = 18

# Within one batch of annealed particles, or the pilot runs before it
STAGE_RESAMPLING = 1
STAGE_MOVES = 2
REFERENCE_DRAWS = 3
LAST_RESAMPLING = 4
ANNEALING_MOVES = 5
SCHEDULE_PILOTS = 1
