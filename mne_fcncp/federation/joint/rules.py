"""Every number that decides what JointNCP reports, with the reason for its value.

Each is held between two cases in tests/federation/joint/test_rules.py.
"""

# How many searches vote. Each leaves out a quarter of the trials, so eight make two
# whole divisions. With four, a single unlucky start would often decide the vote.
N_SEARCHES = 8

# The rank of a search under "auto", and so the most responses that it can find. Strong
# responses take several components each, and some must be left for the weak ones. For
# ERSP, half are decreases. More split a real mu rhythm into parts too weak to pass.
SEARCH_RANK = 16

# A search fits means of this many subjects. In single subjects' maps, noise and
# artifacts outweigh weak responses and use up the components. Means of whole sites
# would do better still, but their totals would tell too much about each site.
PANEL_SIZE = 3

# The chance that noise alone gets a component confirmed in a search, or puts a
# "present" anywhere in the table. It is the convention.
LEVEL = 0.05

# The likeness from which two components are parts of one response. A response and a
# copy of it that is later by its own width at half height have a likeness of 0.25.
# The parts into which a fit splits one response mostly have 0.4 or more. A component
# that is no longer the twin of its own start has turned into something else.
TWINS = 0.35

# Two components are also one response if their cosines in all modes but one multiply to
# this. Their sum is then of rank one, nearly, so the data cannot say where to cut it.
ONE_MODE = 0.8

# The congruence from which a search has found a component. It is the product of three
# cosines of 0.89, and the squared correlation is then a half.
SAME = 0.7

# A site whose electrodes reach less than this share of a map's peak cannot see the
# component: it has under a tenth of the energy there, so "not found" would mislead.
LEAST_COVERAGE = 0.3

# No response is exactly one component, so a regression leaves some of it in its
# neighbours' scores. To be present, a score must exceed this share of what they add.
LEAK = 0.25
