"""A known delay between trigger and stimulus: a measure's ``delay``, by site."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from sklearn.base import clone

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.progress import warn

_LONGEST = 1.0  # s; no equipment is that slow, and any whole number of ms reaches it


def check_delay(delay: Any) -> float:
    """Return one site's delay in seconds."""
    if isinstance(delay, Mapping):
        raise ValueError(
            f"delay is a dict by site, {delay!r}, and these subjects name no site. "
            "Give their delay as a number."
        )
    if isinstance(delay, bool) or not isinstance(delay, Real) or delay != delay:
        raise ValueError(f"delay must be a number of seconds, got {delay!r}.")
    if abs(seconds := float(delay)) >= _LONGEST:
        raise ValueError(
            f"delay is {seconds:g}, which looks like milliseconds. Give it in seconds: "
            f"{seconds / 1000:g}."
        )
    return seconds


def for_sites(measure: Any, sites: Collection[Any]) -> Any:
    """Return the measure with 0 for each site that its delays by site leave out."""
    if not isinstance(getattr(measure, "delay", None), Mapping):
        return measure
    delays = {str(site): check_delay(own) for site, own in measure.delay.items()}
    if None in sites:
        check_delay(measure.delay)
    zeros = {str(site): 0.0 for site in sites}
    # Listing every site is how a user shows that another name is no typing error.
    if (unknown := delays.keys() - zeros.keys()) and zeros.keys() - delays.keys():
        raise ValueError(
            f"delay names {quoted(sorted(unknown))}, and the sites are "
            f"{quoted(zeros)}. Correct the name, or give each of these a delay, 0 for "
            "none."
        )
    return clone(measure).set_params(delay=zeros | delays)


def at_site(measure: Any, site: Any) -> Any:
    """Return the measure with that site's delay alone."""
    if not isinstance(getattr(measure, "delay", None), Mapping):
        return measure
    if str(site) not in measure.delay and any(measure.delay.values()):
        warn(
            f"The measure has the delays {measure.delay}, and these subjects are of "
            "none of those sites by name, so no delay is corrected. If they have one, "
            "pass a dict of site -> subjects where that is taken, or call "
            "epochs.shift_time(-delay) first."
        )
    return clone(measure).set_params(delay=measure.delay.get(str(site), 0.0))
