"""What each method shows: the one place where figures and reports tell them apart."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_fcncp.tensors.modes import Mode
from mne_fcncp.viz.caps import SiteCap, site_caps
from mne_fcncp.viz.components import Picks, plot_components, plot_joint, plot_shared
from mne_fcncp.viz.labels import (
    by_halves,
    count,
    extent,
    held_components,
    kind_text,
    listed,
    measure_name,
    peak_text,
    shared_count,
)
from mne_fcncp.viz.markup import tensor_shape
from mne_fcncp.viz.report import captions, cautions, effects, fits, methods, results
from mne_fcncp.viz.report.pages import (
    Page,
    Pages,
    average_pages,
    cap_pages,
    diagnostic,
    effect_pages,
    figures_html,
    main_pages,
    own_pages,
    stability_pages,
)
from mne_fcncp.viz.report.results import Section
from mne_fcncp.viz.report.subjects import subjects_html
from mne_fcncp.viz.report.tables import (
    agreement_by_site,
    average_counts,
    common_profiles,
    stacked,
    tidy,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mne_fcncp.decomposition import Record
    from mne_fcncp.decomposition.averages import Averages
    from mne_fcncp.decomposition.comparison import Comparison

_Facts = dict[str, str | None]
_Tables = dict[str, pd.DataFrame | None]


def view_of(
    model: Any,
    tests: Mapping[str, Comparison] | None = None,
    averages: Averages | None = None,
) -> View:
    """Return the view of a fitted model, with any results beyond its study's."""
    # By name, as this layer may not import the estimators.
    views: dict[str, type[View]] = {"NCP": _NCP, "FCNCP": _FCNCP, "JointNCP": _Joint}
    return views[model._saved_as.__name__](model, tests or {}, averages)


class View(ABC):
    """A fitted model as its figures, report and tables show it."""

    noun = "Component"
    record: Record | None = None

    def __init__(
        self, model: Any, tests: Mapping[str, Comparison], averages: Averages | None
    ) -> None:
        self.model, self.tests, self.averages = model, tests, averages

    @abstractmethod
    def plot(self, picks: Picks, **options: Any) -> Figure:
        """Draw the main figure."""

    @abstractmethod
    def headline(self) -> str:
        """Say in a sentence what was found."""

    @abstractmethod
    def participants(self) -> str:
        """Return the HTML on who took part."""

    @abstractmethod
    def sections(self, pages: Pages) -> Iterator[Section]:
        """Yield the sections on the components."""

    @abstractmethod
    def _coords(self) -> Mapping[Mode, np.ndarray]: ...

    @abstractmethod
    def _facts(self) -> _Facts: ...

    @abstractmethod
    def _cautions(self) -> Iterator[cautions.Caution]: ...

    @abstractmethod
    def _pages(self) -> Iterator[Page]: ...

    @abstractmethod
    def _wording(self) -> fits.Wording: ...

    @abstractmethod
    def _tables(self) -> _Tables: ...

    def site_sections(self, pages: Pages) -> Iterator[Section]:
        """Yield the sections on single sites, which follow the tests."""
        yield from ()

    def outcome(self) -> _Facts:
        """Return the facts of the fit that a reader wants first."""
        return {"Measure": measure_name(self.model)} | self._facts()

    def cautions(self) -> pd.DataFrame:
        """Return a row per ``warning``, with its ``component`` and ``explanation``."""
        rows = sorted(self._cautions(), key=lambda row: row[0])
        return pd.DataFrame(rows, columns=["component", "warning", "explanation"])

    def withheld(self) -> list[str]:
        """Say what the sites kept back."""
        parts = [part for part in (self.record, self.averages) if part]
        sentences = [s for part in parts for s in part.withheld]
        uneven = self.averages and self.averages.counts.nunique(axis=1).max() > 1
        if uneven and self.record and self.record.sites["subjects"].isna().any():
            sentences.append(effects.SIZES_SHOW)
        return effects.withheld(sentences, self.tests)

    def peaks(self, test: Comparison) -> dict[int, str]:
        """Say where each component peaks, if ``test`` is of the model's own."""
        profiles = self.model._profiles()
        if test._of != "component" or not test._is_of(profiles):
            return {}
        peaks = {n: peak_text(profiles, self._coords(), n) for n in test.table.index}
        return {n: text for n, text in peaks.items() if text}

    def caps(self) -> list[SiteCap]:
        """Return the caps that the model knows of."""
        return site_caps(self.model, {})

    def pages(self) -> list[Page]:
        """Return every figure that the model has data for."""
        return [
            *average_pages(self.averages, self.tests),
            *self._pages(),
            *effect_pages(self.tests),
            *cap_pages(self.caps()),
        ]

    def methods_text(self) -> str:
        """Return the methods section of a paper."""
        return methods.methods_text(
            self.model, self.record, self._wording(), self.tests, self.averages
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return, by the name of its file, every table that the model has data for."""
        tests = self.tests.items()
        tables = self._tables() | {
            "components.csv": self.model.summary(),
            "component-warnings.csv": self.cautions(),
            "average-counts.csv": self.averages and average_counts(self.averages),
            "test-results.csv": stacked("test", {n: t.table for n, t in tests}),
            "test-results-by-site.csv": stacked(
                "test", {n: t.by_site for n, t in tests}
            ),
        }
        return {name: table for name, table in tables.items() if table is not None}

    def _fit(self, step: str, error: str) -> _Facts:
        stopped = "Converged" if self.model.converged_ else "Did not converge"
        steps = self.model.n_iter_
        fit = f"{stopped} in {count(steps, step)}" if steps else None
        return {"Fit": fit, "Relative error": error}


class _NCP(View):
    def plot(self, picks: Picks, **options: Any) -> Figure:
        return plot_components(self.model.components_, picks, **options)

    def headline(self) -> str:
        found = count(self.model.n_components_, "component")
        return f"NCP decomposed one tensor into {found}"

    def participants(self) -> str:
        return results.data_html(self.model.components_)

    def sections(self, pages: Pages) -> Iterator[Section]:
        html = results.own_html(self.model.components_) + figures_html(pages, "own")
        yield "Components", "results", html

    def _coords(self) -> Mapping[Mode, np.ndarray]:
        return self.model.components_.coords

    def _facts(self) -> _Facts:
        return {
            "Tensor": tensor_shape(self.model.components_),
            "Components": str(self.model.n_components_),
        } | self._fit("sweep", f"{self.model.relative_error_:.4f}")

    def _cautions(self) -> Iterator[cautions.Caution]:
        return cautions.of_own(self.model.components_)

    def _pages(self) -> Iterator[Page]:
        model = self.model
        yield from own_pages([model.components_])
        yield from stability_pages(model)
        if len(model.history_):
            yield diagnostic(
                "convergence", captions.CONVERGENCE, model.plot_convergence
            )

    def _wording(self) -> fits.Wording:
        return fits.of_ncp(self.model)

    def _tables(self) -> _Tables:
        return {"loadings.csv": self.model.components_.to_data_frame()}


class _Sites(View):
    """What the methods for several sites have in common."""

    record: Record

    def __init__(
        self, model: Any, tests: Mapping[str, Comparison], averages: Averages | None
    ) -> None:
        self.record = model.record_
        super().__init__(
            model, {**self.record.tests, **tests}, averages or self.record.averages
        )

    def participants(self) -> str:
        checks = results.checks_html(self.record.site_checks)
        return results.sites_html(self.model, self.record) + checks

    def _coords(self) -> Mapping[Mode, np.ndarray]:
        return self.model.coords_

    def site_sections(self, pages: Pages) -> Iterator[Section]:
        for site in self.model.components_:
            if figures := figures_html(pages, "own", site):
                yield f"Components of {site}", "results", self._own(site) + figures
        if subjects := subjects_html(self.record, self.tests):
            yield "Subjects and files", "data", subjects

    def _own(self, site: str) -> str:
        return ""

    def _data(self) -> str:
        sites = count(len(self.record.sites), "site")
        if self.record.n_subjects is None:
            return f"the data of {sites}"
        return f"{count(self.record.n_subjects, 'subject')} at {sites}"

    def _axes(self) -> str:
        return ", ".join(extent(*item) for item in self.model.coords_.items())

    def _tables(self) -> _Tables:
        loadings = {s: own.to_data_frame() for s, own in self.model.components_.items()}
        checks = self.record.site_checks
        return {
            "shared.csv": common_profiles(self.model),
            "study-sites.csv": self.record.sites,
            "site-checks.csv": checks if checks["sfreq"].notna().any() else None,
            "loadings.csv": stacked("site", loadings),
        }


class _FCNCP(_Sites):
    noun = "Shared component"

    def plot(self, picks: Picks, **options: Any) -> Figure:
        return plot_shared(self.model, picks, **options)

    def headline(self) -> str:
        model = self.model
        verb = "found" if isinstance(model.n_shared, str) else "fitted"
        shared = f"shared components ({shared_count(model)})"
        if len(set(model.n_shared_.values())) == 1:
            shared = count(model.n_components_, "shared component")
        return f"FCNCP {verb} {shared} in {self._data()}"

    def sections(self, pages: Pages) -> Iterator[Section]:
        return results.shared_sections(self.model, pages)

    def _own(self, site: str) -> str:
        return results.own_html(self.model.components_[site])

    def _facts(self) -> _Facts:
        errors = [
            f"{e:.4f} at {site}" for site, e in self.model.relative_error_.items()
        ]
        return {
            "Shared components": shared_count(self.model),
            "Coupled axes": self._axes(),
        } | self._fit("round", ", ".join(errors))

    def _cautions(self) -> Iterator[cautions.Caution]:
        return cautions.of_shared(self.model)

    def _pages(self) -> Iterator[Page]:
        model = self.model
        yield from main_pages("shared", captions.shared(model), model)
        yield from own_pages(held_components(model))
        yield from stability_pages(model)
        if model.candidates_:
            plot = model.plot_correlations
            yield diagnostic("correlations", captions.CORRELATIONS, plot)
        if len(model.history_["objective"]):
            caption = captions.COUPLED_CONVERGENCE
            yield diagnostic("convergence", caption, model.plot_convergence)

    def _wording(self) -> fits.Wording:
        return fits.of_fcncp(self.model)

    def _tables(self) -> _Tables:
        maps = {site: tidy(own, "loading") for site, own in self.record.maps.items()}
        return super()._tables() | {
            "components-by-site.csv": agreement_by_site(self.model),
            "site-maps.csv": stacked("site", maps),
        }


class _Joint(_Sites):
    def plot(self, picks: Picks, **options: Any) -> Figure:
        return plot_joint(self.model, picks, **options)

    def headline(self) -> str:
        model = self.model
        verb = "found" if model.n_components == "auto" else "fitted"
        found = count(model.n_components_, "component")
        text = f"JointNCP {verb} {found} in {self._data()}"
        kinds = model.summary()["kind"].value_counts(sort=False)
        if not kinds.index.astype(str).str.startswith("not tested").all():
            text += ": " + listed([f"{n} {kind_text(k)}" for k, n in kinds.items()])
        if n_apart := len(model.set_aside_):
            text += f". It set aside {n_apart} more"
        return text

    def sections(self, pages: Pages) -> Iterator[Section]:
        return results.joint_sections(self.model, pages)

    def caps(self) -> list[SiteCap]:
        return site_caps(self.model, self.model._run_["arrangement"])

    def _facts(self) -> _Facts:
        return {
            "Sites": ", ".join(self.model.presence_.columns),
            "Components": str(self.model.n_components_),
            "Common axes": self._axes(),
        } | self._fit("sweep", f"{self.model.relative_error_:.4f}")

    def _cautions(self) -> Iterator[cautions.Caution]:
        return cautions.of_joint(self.model)

    def _pages(self) -> Iterator[Page]:
        model = self.model
        yield from main_pages("components", captions.joint(model), model)
        # Several sites differ only in their subjects, whom the main figure shows.
        if len(model.components_) == 1:
            yield from own_pages(held_components(model))
        if searched := model.rank_evidence_ is not None:
            caption = captions.RANK_BY_HALVES if by_halves(model) else captions.RANK
            yield diagnostic("rank", caption, model.plot_rank)
        if model.n_components_:
            caption = captions.JOINT_CONVERGENCE + captions.STRAYING * searched
            yield diagnostic("convergence", caption, model.plot_convergence)

    def _wording(self) -> fits.Wording:
        return fits.of_joint(self.model)

    def _tables(self) -> _Tables:
        model = self.model
        own = {site: tidy(own, "strength") for site, own in model.loadings_.items()}
        return super()._tables() | {
            "components-by-site.csv": model.by_site_,
            "subject-strengths.csv": stacked("site", own),
            "rank-evidence.csv": model.rank_evidence_,
            "set-aside.csv": None if model.rank_evidence_ is None else model.set_aside_,
        }
