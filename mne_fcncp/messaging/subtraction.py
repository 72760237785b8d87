"""Which sites' own terms follow from totals over different sets of sites.

A total over all sites, less one over all but Oslo, is Oslo's term. In general a site is
given away if some combination of the totals counts it and no other.
"""

from collections.abc import Collection, Sequence

import numpy as np


def given_away(sites: Collection[str], totals: Sequence[Collection[str]]) -> list[str]:
    """Return those of ``sites`` that are. Each of ``totals`` lists whom it is over."""
    counted = sorted(set().union(*totals))
    if not set(sites) & set(counted):
        return []
    members = np.array([[site in total for total in totals] for site in counted], float)
    leverages = np.vecdot(members, np.linalg.pinv(members, 1e-10).T)
    return [
        site
        for site, leverage in zip(counted, leverages, strict=True)
        if site in sites and leverage > 1 - 1e-9
    ]


def shield(sites: Collection[str], totals: Sequence[Collection[str]]) -> list[set[str]]:
    """Take ``sites`` out of ``totals`` until none of them is given away.

    A site leaves one total, the last that will do, or else all.
    """
    kept = [set(total) for total in totals]
    while found := given_away(sites, kept):
        site = found[0]
        choices = [
            [*kept[:n], kept[n] - {site}, *kept[n + 1 :]]
            for n in reversed(range(len(kept)))
        ]
        choices.append([total - {site} for total in kept])
        kept = next(choice for choice in choices if not given_away([site], choice))
    return kept
