"""True values, from the equations. The package itself never reads them."""

import math

BRATU_FOLD = 3.513830719125
BRATU_2D_FOLD = 6.808124423
# (λ, max u): the three leading rates
BRATU_STATES = {
    (1.0, 0.1405392144): (-8.73971097, -38.37257698, -87.72461076),
    (2.0, 2.8955312655): (15.86573526, -23.78311481, -72.61314948),
}
# (ε, max |u| on the sensors): the three leading rates
ALLEN_CAHN_STATES = {
    (0.22, 0.9935168783): (0.00113873, -6.73006219, -9.09204783),
    (0.22, 0.8170896053): (0.69937494, 0.39548908, -4.55205970),
    (0.40, 0.8729836981): (0.20391899, -2.85787701, -5.20391899),
}
# Those of FitzHugh-Nagumo are the lattice's, which makes its data.
SPECIAL_POINTS = {
    "bratu": (("fold", BRATU_FOLD),),
    "allen_cahn": (("branch_point", 1 / math.pi), ("branch_point", 2 / math.pi)),
    "fitzhugh_nagumo": (("hopf", 0.0192401992), ("fold", 0.9548269286)),
    "bratu_2d": (("fold", BRATU_2D_FOLD),),
}
HOPF_FREQUENCY = 0.04851869
PERIODS = {0.008: 162.99, 0.01: 149.70}
# On a ring of 22: the energy <u²>/2, the speed, the unstable count and the leading rate
KURAMOTO_SIVASHINSKY = (
    (0.260873, 0.0, 4, 0.130810 + 0.334076j),
    (0.438157, 0.0, 2, 0.139040 + 0.238420j),
    (1.587597, 0.0, 2, 0.093345),
    (0.46492, 0.736989, 4, 0.115622 + 0.817289j),
    (0.60482, 0.349541, 1, 0.336999),
)
